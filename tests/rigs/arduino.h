// Stands in for an Arduino, with the circuit of docs/guides/one-comparator.md on its pins.
// A sketch that is compiled with this file runs on a simulated clock, and prints to standard output.

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <random>

namespace circuit {
const double RC = 10e3 * 220e-9, SUPPLY = 5, THRESHOLD = 3, NOISE = 0.005;  // in seconds and volts
uint32_t now = 0xFF000000;  // microseconds; the clock wraps around after 17 s
double drive = 0, first = 0, second = 0;
bool is_output = false;
long baud = 0;
std::mt19937 generator(1);
std::normal_distribution<double> noise(0, NOISE);

void advance(uint32_t microseconds) {
  for (uint32_t k = 0; k < microseconds; k += 4, now += 4) {
    const double in = is_output ? drive - first : 0, across = first - second;
    first += 4e-6 * (in - across) / RC;
    second += 4e-6 * across / RC;
  }
}
}  // namespace circuit

enum { OUTPUT = 1, ACO = 5 };
#define ACSR ((circuit::second + circuit::noise(circuit::generator) > circuit::THRESHOLD) << ACO)
#define bitRead(value, bit) (((value) >> (bit)) & 1)

uint32_t micros() { return circuit::advance(4), circuit::now; }
void pinMode(int pin, int mode) { circuit::is_output |= pin == 8 && mode == OUTPUT; }
void digitalWrite(int pin, bool high) { circuit::drive = pin == 8 ? high * circuit::SUPPLY : circuit::drive; }

struct {
  void begin(long baud) { circuit::baud = baud; }
  void print(const char* text) {  // each character takes ten bits on the wire
    for (; *text; text++) putchar(*text), circuit::advance(10000000 / circuit::baud);
  }
  void println(const char* text) { print(text), print("\r\n"); }
} Serial;

void setup();
void loop();

int main() {
  setup();
  for (;;) loop();
}

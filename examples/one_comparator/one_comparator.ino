// Drives a pseudo-random sequence into a circuit, and reads the circuit's output with one comparator.
// It is for an Arduino Uno or Nano. docs/guides/one-comparator.md has the circuit and the command.
// It has been compiled, and tested against a simulated circuit. It has not run on a board.

const int DRIVE_PIN = 8;
const unsigned long PERIOD_US = 1000;  // a line takes up to 520 us at 115,200 baud

uint32_t sequence = 0x2545F491;  // the state of Marsaglia's xorshift generator, which must not be zero
unsigned long due;

void setup() {
  pinMode(DRIVE_PIN, OUTPUT);
  Serial.begin(115200);
  Serial.println("x,d");
  due = micros();
}

void loop() {
  sequence ^= sequence << 13;
  sequence ^= sequence >> 17;
  sequence ^= sequence << 5;
  const bool high = sequence >> 31;

  due += PERIOD_US;
  while ((int32_t)(micros() - due) < 0) {  // the difference stays right when micros() wraps around
  }
  // The chip's own comparator tells whether pin 6, the output, is above pin 7, the threshold.
  const bool above = bitRead(ACSR, ACO);
  digitalWrite(DRIVE_PIN, high);

  // x is counted from the middle of the supply, in halves of the supply.
  Serial.print(high ? "1," : "-1,");
  Serial.println(above ? "1" : "0");
}

/* USB sound cards as ALSA shows them, for the real PortAudio. Preloaded, it stands in for libasound's cards.
 *
 * Card N is there while $USB_CARDS/cardN is. That file has five lines: the model, "inputs outputs", the rates,
 * the clock's error in ppm, and the number of the card whose output its input hears, or -1.
 * A card takes one program on each side, 16 bits and its own rates only, and runs in real time.
 *
 * An input that hears nobody has noise on its first channel, and that times (N + 1) / 10 on its second.
 * An output's first channel passes the filter in $USB_CARDS/filter (floats) into the ring $USB_CARDS/airN.
 */
#define _GNU_SOURCE
#include <alsa/asoundlib.h>
#include <alsa/pcm_external.h>
#include <math.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/timerfd.h>

enum { CARDS = 8, RING = 1 << 18, HALF = 24, MOST_TAPS = 1 << 15, OPENING_MICROSECONDS = 10000 };

struct card {
    char model[64];
    unsigned channels[2], rates[8], rate_count; /* channels by stream: playback, then capture */
    double ppm;
    int hears;
};

struct air {
    double began, rate; /* when its first frame sounded, and how many a second do */
    long written;
    float samples[RING];
};

struct stream {
    snd_pcm_ioplug_t io;
    struct card card;
    struct air *air;
    int number, lock, running, taps;
    double began;
    float filter[MOST_TAPS], history[2 * MOST_TAPS]; /* the newest first, and twice, so that it never wraps */
    long moved;
};

static const char *in_folder(const char *name, int number) {
    static __thread char path[512];
    snprintf(path, sizeof path, number < 0 ? "%s/%s" : "%s/%s%d", getenv("USB_CARDS"), name, number);
    return path;
}

static int read_card(int number, struct card *card) {
    FILE *file = fopen(in_folder("card", number), "r");
    char rates[128], *rest = rates;
    if (file == NULL)
        return 0;
    int fields = fscanf(file, "%63[^\n] %u %u %127[^\n] %lf %d", card->model, &card->channels[1],
                        &card->channels[0], rates, &card->ppm, &card->hears);
    fclose(file);
    for (card->rate_count = 0; fields == 6 && *rest; card->rate_count++)
        card->rates[card->rate_count] = strtoul(rest, &rest, 10);
    return fields == 6;
}

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

/* The control interface. Its handle is the card. */

int snd_card_next(int *number) {
    struct card card;
    while (++*number < CARDS)
        if (read_card(*number, &card))
            return 0;
    *number = -1;
    return 0;
}

int snd_ctl_open(snd_ctl_t **control, const char *name, int mode) {
    struct card *card = malloc(sizeof *card);
    *control = (snd_ctl_t *)card;
    return strncmp(name, "hw:", 3) == 0 && read_card(atoi(name + 3), card) ? 0 : -ENOENT;
}

int snd_ctl_close(snd_ctl_t *control) {
    free(control);
    return 0;
}

int snd_ctl_card_info(snd_ctl_t *control, snd_ctl_card_info_t *info) {
    strcpy((char *)info, ((struct card *)control)->model);
    return 0;
}

const char *snd_ctl_card_info_get_name(const snd_ctl_card_info_t *info) { return (const char *)info; }

const char *snd_pcm_info_get_name(const snd_pcm_info_t *info) { return "PCM"; }

int snd_ctl_pcm_next_device(snd_ctl_t *control, int *device) {
    *device = *device == -1 ? 0 : -1;
    return 0;
}

int snd_ctl_pcm_info(snd_ctl_t *control, snd_pcm_info_t *info) {
    return ((struct card *)control)->channels[snd_pcm_info_get_stream(info)] ? 0 : -ENOENT;
}

/* The streams. */

static double true_rate(struct stream *stream) { return stream->io.rate * (1 + 1e-6 * stream->card.ppm); }

static int prepare(snd_pcm_ioplug_t *io) {
    struct stream *stream = io->private_data;
    stream->moved = stream->running = 0;
    return 0;
}

static int start(snd_pcm_ioplug_t *io) {
    struct stream *stream = io->private_data;
    stream->began = seconds();
    stream->running = 1;
    if (io->stream == SND_PCM_STREAM_PLAYBACK) {
        stream->air->began = stream->began;
        stream->air->rate = true_rate(stream);
    }
    return 0;
}

static int stop(snd_pcm_ioplug_t *io) {
    ((struct stream *)io->private_data)->running = 0;
    return 0;
}

static snd_pcm_sframes_t position(snd_pcm_ioplug_t *io) {
    struct stream *stream = io->private_data;
    if (access(in_folder("card", stream->number), F_OK) != 0)
        return -ENODEV;
    long frames = stream->running ? (seconds() - stream->began) * true_rate(stream) : 0;
    long ahead = frames - stream->moved;
    if (ahead > (io->stream == SND_PCM_STREAM_CAPTURE ? (long)io->buffer_size - 1 : 0))
        return -EPIPE;
    return frames % io->buffer_size;
}

/* What sounds at this moment, 10 ms after it was played, by a windowed sinc. */
static double heard(struct air *air, double moment) {
    double at = (moment - 0.01 - air->began) * air->rate, sum = 0;
    for (long n = (long)at - HALF + 1; n <= (long)at + HALF; n++) {
        double apart = M_PI * (at - n), fade = cos(apart / (2 * HALF));
        if (n >= 0 && n < air->written)
            sum += air->samples[n % RING] * fade * fade * (apart == 0 ? 1 : sin(apart) / apart);
    }
    return sum;
}

static void play(struct stream *stream, short sample) {
    float sum = 0, *recent = stream->history + MOST_TAPS - 1 - stream->moved % MOST_TAPS;
    recent[0] = recent[MOST_TAPS] = sample;
    for (int tap = 0; tap < stream->taps; tap++)
        sum += stream->filter[tap] * recent[tap];
    stream->air->samples[stream->moved % RING] = sum;
    stream->air->written = stream->moved + 1;
}

static void record(struct stream *stream, short *frame) {
    if (stream->card.hears < 0)
        frame[0] = random() % 4001 + random() % 4001 + random() % 4001 - 6000;
    else
        frame[0] = lround(heard(stream->air, stream->began + stream->moved / true_rate(stream)));
    if (stream->io.channels > 1)
        frame[1] = frame[0] * (stream->number + 1) / 10;
}

static snd_pcm_sframes_t transfer(snd_pcm_ioplug_t *io, const snd_pcm_channel_area_t *areas,
                                  snd_pcm_uframes_t offset, snd_pcm_uframes_t count) {
    struct stream *stream = io->private_data;
    short *frame = (short *)areas->addr + offset * io->channels;
    for (snd_pcm_uframes_t n = 0; n < count; n++, frame += io->channels, stream->moved++) {
        if (io->stream == SND_PCM_STREAM_CAPTURE)
            record(stream, frame);
        else
            play(stream, frame[0]);
    }
    return count;
}

static int events(snd_pcm_ioplug_t *io, struct pollfd *timer, unsigned count, unsigned short *found) {
    unsigned long long ticks;
    snd_pcm_sframes_t ready = snd_pcm_avail_update(io->pcm);
    *found = ready < 0 ? POLLERR : 0;
    if (ready >= (snd_pcm_sframes_t)io->period_size)
        *found = io->stream == SND_PCM_STREAM_CAPTURE ? POLLIN : POLLOUT;
    return read(timer->fd, &ticks, sizeof ticks) < 0 && errno != EAGAIN ? -errno : 0;
}

static int hang_up(snd_pcm_ioplug_t *io) {
    struct stream *stream = io->private_data;
    munmap(stream->air, sizeof *stream->air);
    close(stream->lock);
    return close(io->poll_fd);
}

static const snd_pcm_ioplug_callback_t callbacks = {
    .prepare = prepare, .start = start, .stop = stop, .pointer = position,
    .transfer = transfer, .poll_revents = events, .close = hang_up,
};

static struct air *open_air(int number) {
    int file = open(in_folder("air", number), O_CREAT | O_RDWR, 0600);
    struct air *air = NULL;
    if (ftruncate(file, sizeof *air) == 0)
        air = mmap(NULL, sizeof *air, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    close(file);
    return air;
}

int snd_pcm_open(snd_pcm_t **pcm, const char *name, snd_pcm_stream_t side, int mode) {
    struct card card;
    int number = strncmp(name, "hw:", 3) == 0 ? atoi(name + 3) : CARDS;
    if (!read_card(number, &card) || card.channels[side] == 0)
        return -ENOENT;
    int lock = open(in_folder(side == SND_PCM_STREAM_CAPTURE ? "input" : "output", number), O_CREAT, 0600);
    if (flock(lock, LOCK_EX | LOCK_NB) != 0) {
        close(lock);
        return -EBUSY;
    }
    usleep(OPENING_MICROSECONDS);

    struct stream *stream = calloc(1, sizeof *stream);
    stream->card = card, stream->number = number, stream->lock = lock;
    stream->air = open_air(side == SND_PCM_STREAM_CAPTURE && card.hears >= 0 ? card.hears : number);
    FILE *filter = fopen(in_folder("filter", -1), "r");
    stream->taps = fread(stream->filter, sizeof(float), MOST_TAPS, filter);
    fclose(filter);

    snd_pcm_ioplug_t *io = &stream->io;
    struct itimerspec every = {{0, 5000000}, {0, 5000000}};
    io->version = SND_PCM_IOPLUG_VERSION, io->name = "test card", io->callback = &callbacks;
    io->private_data = stream, io->poll_events = POLLIN;
    io->poll_fd = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK);
    timerfd_settime(io->poll_fd, 0, &every, NULL);
    int error = snd_pcm_ioplug_create(io, name, side, mode);
    if (error < 0)
        return error;
    unsigned layout = SND_PCM_ACCESS_RW_INTERLEAVED, format = SND_PCM_FORMAT_S16_LE;
    snd_pcm_ioplug_set_param_list(io, SND_PCM_IOPLUG_HW_ACCESS, 1, &layout);
    snd_pcm_ioplug_set_param_list(io, SND_PCM_IOPLUG_HW_FORMAT, 1, &format);
    snd_pcm_ioplug_set_param_list(io, SND_PCM_IOPLUG_HW_CHANNELS, 1, &card.channels[side]);
    snd_pcm_ioplug_set_param_list(io, SND_PCM_IOPLUG_HW_RATE, card.rate_count, card.rates);
    snd_pcm_ioplug_set_param_minmax(io, SND_PCM_IOPLUG_HW_PERIOD_BYTES, 64, 1 << 18);
    snd_pcm_ioplug_set_param_minmax(io, SND_PCM_IOPLUG_HW_PERIODS, 2, 1024);
    *pcm = io->pcm;
    return 0;
}

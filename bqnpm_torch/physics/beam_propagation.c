/* The march of _beam_propagation.py through the slices, and its adjoint.
 *
 * Compiled with -DREAL=float|double and -DBYTES=4|8.
 *
 * The Fourier transforms are written out here, so that a strip of a plane is transformed, screened
 * and transformed back while it is in the first cache. A strip is one vector wide. In space, lanes
 * run along x and a strip along y; in the spectrum it is the other way round. Spare lanes are zero.
 * Transforms work in place and leave the spectrum in digit-reversed order, which nothing minds.
 * They do not scale: the spectrum is kept divided by the number of pixels.
 *
 * That is one view of a 3D volume. A 2D slice is a single strip, and its lanes are views.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>
#ifdef _OPENMP
#include <omp.h>
#else
#define omp_get_thread_num() 0
#endif

#if defined __AVX512F__
#define WIDTH 64
#elif defined __AVX__
#define WIDTH 32
#else
#define WIDTH 16
#endif
#define LANES (WIDTH / BYTES)
#define LARGEST_RADIX 61
#define PI 3.14159265358979323846
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

typedef REAL real;
#if BYTES == 4
typedef int32_t integer;
enum { MANTISSA = 23, BIAS = 127, TERMS = 6 };
#else
typedef int64_t integer;
enum { MANTISSA = 52, BIAS = 1023, TERMS = 11 };
#endif
typedef real Vector __attribute__((vector_size(WIDTH), aligned(BYTES), may_alias));
typedef integer Bits __attribute__((vector_size(WIDTH)));
typedef struct { Vector re, im; } Complex;
/* A plane wave of the spectrum, the factor that carries it on, and the weight of its sources. */
typedef struct { Complex value, carry; Vector weight; } Wave;

typedef struct {
    int64_t n, inside, stages; /* The period, the volume's width, and the number of radices. */
    const int64_t *radix;
    const real *root;      /* exp(-2 pi i j / n), in pairs */
    const real *frequency; /* Radians per voxel, in the spectrum's order. */
} Axis;

typedef struct {
    Axis y, x;
    int64_t slices, threads, views, count;
    double k, depth, grazing;
    const real *beams;                 /* Each view's wave vector, with z first. */
    const real *volume_re, *volume_im; /* A real volume has no second part. */
    real *gradient_re, *gradient_im;
    Complex *work, *kept;  /* The field behind each screen is kept, if there is a place for it. */
    const int64_t *place;  /* Of each datum's real part among the waves, counted in reals. */
    real *data;
} March;

static const Vector ZERO;
/* Adding this rounds to a whole number, which is then in the lowest bits. */
static const real ROUNDER = (real)(3LL << (MANTISSA - 1));

INLINE Complex plus(Complex a, Complex b) { return (Complex){a.re + b.re, a.im + b.im}; }
INLINE Complex minus(Complex a, Complex b) { return (Complex){a.re - b.re, a.im - b.im}; }
INLINE Complex scaled(Complex a, Vector b) { return (Complex){a.re * b, a.im * b}; }
INLINE Complex swapped(Complex a) { return (Complex){a.im, a.re}; }
INLINE Complex times(Complex a, Complex b) {
    return (Complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
INLINE Complex times_conjugate(Complex a, Complex b) {
    return (Complex){a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im};
}
INLINE Complex turned(Complex a, const real *w) {
    return (Complex){a.re * w[0] - a.im * w[1], a.re * w[1] + a.im * w[0]};
}
INLINE Vector choose(Bits which, Vector a, Vector b) {
    return (Vector)((which & (Bits)a) | (~which & (Bits)b));
}
INLINE int64_t strips(int64_t n) { return (n + LANES - 1) / LANES; }

/* 1 / n! */
static const real TAYLOR[] = {
    1, 1, 1 / 2., 1 / 6., 1 / 24., 1 / 120., 1 / 720., 1 / 5040., 1 / 40320., 1 / 362880.,
    1 / 3628800., 1 / 39916800., 1 / 479001600., 1 / 6227020800., 1 / 87178291200.,
    1 / 1307674368e3, 1 / 20922789888e3, 1 / 355687428096e3, 1 / 6402373705728e3,
    1 / 121645100408832e3, 1 / 243290200817664e4, 1 / 5109094217170944e4,
    1 / 112400072777760768e4, 1 / 2585201673888497664e4};

/* Half turns are taken off in three parts of pi, of which the first two multiply exactly. */
INLINE Complex cis(Vector phase) {
    const Vector shifted = phase * (real)(1 / PI) + ROUNDER, turns = shifted - ROUNDER;
    const Vector r = phase - turns * (real)3.140625 - turns * (real)9.67502593994140625e-4
                     - turns * (real)1.509957990978376432e-7;
    const Vector square = -r * r;
    Vector c = ZERO + TAYLOR[2 * TERMS], s = ZERO + TAYLOR[2 * TERMS + 1];
    UNROLL for (int n = TERMS - 1; n >= 0; n--) {
        c = c * square + TAYLOR[2 * n];
        s = s * square + TAYLOR[2 * n + 1];
    }
    const Bits sign = (Bits)shifted << (8 * BYTES - 1);
    return (Complex){(Vector)((Bits)c ^ sign), s * (Vector)((Bits)r ^ sign)};
}

INLINE Vector exponential(Vector a) {
    const Vector most = ZERO + (real)(0.69 * (BIAS - 1));
    const Vector shifted = a * (real)1.44269504088896340736 + ROUNDER, n = shifted - ROUNDER;
    const Vector r = a - n * (real)0.693359375 + n * (real)2.121944400546905827679e-4;
    Vector sum = ZERO + TAYLOR[TERMS + 2];
    UNROLL for (int j = TERMS + 1; j >= 0; j--) sum = sum * r + TAYLOR[j];
    sum *= (Vector)((((Bits)shifted + BIAS) & (2 * BIAS + 1)) << MANTISSA);
    return choose((Bits)(a < -most), ZERO, choose((Bits)(a > most), ZERO + (real)INFINITY, sum));
}

/* The transform of p numbers, for p = 2, 4 or odd; w holds the p-th roots of one, in pairs. */
INLINE void butterfly(const int p, const Complex *a, Complex *b, const real *w) {
    if (p == 2) {
        b[0] = plus(a[0], a[1]), b[1] = minus(a[0], a[1]);
    } else if (p == 4) {
        const Complex s = plus(a[0], a[2]), d = minus(a[0], a[2]);
        const Complex t = plus(a[1], a[3]), e = minus(a[1], a[3]);
        b[0] = plus(s, t), b[1] = (Complex){d.re + e.im, d.im - e.re};
        b[2] = minus(s, t), b[3] = (Complex){d.re - e.im, d.im + e.re};
    } else {
        b[0] = a[0];
        _Pragma("GCC unroll 3") for (int q = 1; q <= p / 2; q++) {
            Complex even = a[0], odd = {ZERO, ZERO};
            _Pragma("GCC unroll 3") for (int j = 1, at = q; j <= p / 2; j++) {
                const Complex s = plus(a[j], a[p - j]), d = minus(a[j], a[p - j]);
                even.re += s.re * w[2 * at], even.im += s.im * w[2 * at];
                odd.re -= d.im * w[2 * at + 1], odd.im += d.re * w[2 * at + 1];
                at += at + q < p ? q : q - p;
            }
            b[0] = plus(b[0], plus(a[q], a[p - q]));
            b[q] = plus(even, odd), b[p - q] = minus(even, odd);
        }
    }
}

/* The same for 4p numbers, with p odd. Coprime factors need no turns between them (Good-Thomas). */
INLINE void fourfold(const int p, const Complex *a, Complex *b, const real *w) {
    Complex rows[4][7], column[7], done[7];
    UNROLL for (int j = 0; j < p; j++) {
        UNROLL for (int i = 0; i < 4; i++) column[i] = a[(i * p + 4 * j) % (4 * p)];
        butterfly(4, column, done, w);
        UNROLL for (int i = 0; i < 4; i++) rows[i][j] = done[i];
    }
    UNROLL for (int i = 0; i < 4; i++) {
        butterfly(p, rows[i], done, w);
        /* The harmonic that leaves i over by 4, and j over by p. */
        UNROLL for (int j = 0; j < p; j++) b[(i * p * p + j * (3 * p * p + 1)) % (4 * p)] = done[j];
    }
}

INLINE void group(Complex *v, const int p, int64_t m, const real *w, const real *root, int64_t step,
                  const int inverse, Complex *a, Complex *b) {
    UNROLL for (int q = 0; q < p; q++) {
        a[q] = inverse ? swapped(v[q * m]) : v[q * m];
        if (inverse && q && m > 1) a[q] = turned(a[q], root + q * step);
    }
    if (p > 4 && p % 4 == 0) fourfold(p / 4, a, b, w);
    else butterfly(p, a, b, w);
    UNROLL for (int q = 0; q < p; q++) {
        if (!inverse && q && m > 1) b[q] = turned(b[q], root + q * step);
        v[q * m] = inverse ? swapped(b[q]) : b[q];
    }
}

/* Swapping the real and imaginary parts, before and after, reverses a transform's sign. */
INLINE void stage(const Axis *A, Complex *v, const int p, int64_t m, const int inverse,
                  Complex *a, Complex *b) {
    const int64_t n = A->n, step = 2 * (n / (m * p));
    const real *root = A->root;
    real w[2 * 7];
    const int odd = p % 4 ? p : p / 4;
    const int64_t apart = 2 * (n / odd);
    for (int q = 0; q < odd; q++) w[2 * q] = root[q * apart], w[2 * q + 1] = root[q * apart + 1];
    if (m == 1)
        for (int64_t i = 0; i < n; i += p) group(v + i, p, 1, w, 0, 0, inverse, a, b);
    else
        for (int64_t j = 0; j < m; j++)
            for (int64_t i = j; i < n; i += m * p)
                group(v + i, p, m, w, root, j * step, inverse, a, b);
}

/* Other primes share one copy that is not unrolled, which keeps compilation short. */
static __attribute__((noinline)) void rare_stage(const Axis *A, Complex *v, int p, int64_t m,
                                                 int inverse) {
    const int64_t n = A->n, step = 2 * (n / (m * p));
    Complex a[LARGEST_RADIX], b[LARGEST_RADIX];
    real w[2 * LARGEST_RADIX];
    for (int q = 0; q < p; q++) memcpy(w + 2 * q, A->root + q * m * step, 2 * sizeof(real));
    for (int64_t j = 0; j < m; j++)
        for (int64_t i = j; i < n; i += m * p) {
            const real *root = A->root;
            for (int q = 0; q < p; q++)
                a[q] = inverse ? turned(swapped(v[i + q * m]), root + q * j * step) : v[i + q * m];
            butterfly(p, a, b, w);
            for (int q = 0; q < p; q++)
                v[i + q * m] = inverse ? swapped(b[q]) : turned(b[q], root + q * j * step);
        }
}

#define RADIX(p) { Complex a[p], b[p]; stage(A, v, p, m, inverse, a, b); } break
INLINE void any_stage(const Axis *A, Complex *v, int p, int64_t m, const int inverse) {
    switch (p) {
    case 2: RADIX(2);
    case 3: RADIX(3);
    case 4: RADIX(4);
    case 5: RADIX(5);
    case 7: RADIX(7);
    case 12: RADIX(12);
    default: rare_stage(A, v, p, m, inverse);
    }
}

static __attribute__((noinline)) void fft(const Axis *A, Complex *v) {
    for (int64_t s = 0, m = A->n; s < A->stages; s++)
        any_stage(A, v, A->radix[s], m /= A->radix[s], 0);
}

static __attribute__((noinline)) void ifft(const Axis *A, Complex *v) {
    for (int64_t s = A->stages - 1, m = 1; s >= 0; m *= A->radix[s--])
        any_stage(A, v, A->radix[s], m, 1);
}

#define ZIP2(i) i, i + LANES
#define ZIP4(i) ZIP2(i), ZIP2(i + 1)
#define ZIP8(i) ZIP4(i), ZIP4(i + 2)
#define ZIP16(i) ZIP8(i), ZIP8(i + 4)
#if LANES == 16
#define ZIP ZIP16
#elif LANES == 8
#define ZIP ZIP8
#elif LANES == 4
#define ZIP ZIP4
#else
#define ZIP ZIP2
#endif
#ifdef __clang__
#define INTERLEAVE(a, b, from) __builtin_shufflevector(a, b, ZIP(from))
#else
#define INTERLEAVE(a, b, from) __builtin_shuffle(a, b, (Bits){ZIP(from)})
#endif

/* Transposes a square of LANES complex vectors. */
static __attribute__((noinline)) void transpose(const Complex *from, Complex *to) {
    for (int part = 0; part < 2; part++) {
        Vector a[LANES], b[LANES];
        UNROLL for (int i = 0; i < LANES; i++) a[i] = ((const Vector *)from)[2 * i + part];
        UNROLL for (int round = 0; round < __builtin_ctz(LANES); round++) {
            UNROLL for (int i = 0; i < LANES / 2; i++) {
                b[2 * i] = INTERLEAVE(a[i], a[i + LANES / 2], 0);
                b[2 * i + 1] = INTERLEAVE(a[i], a[i + LANES / 2], LANES / 2);
            }
            UNROLL for (int i = 0; i < LANES; i++) a[i] = b[i];
        }
        UNROLL for (int i = 0; i < LANES; i++) ((Vector *)to)[2 * i + part] = a[i];
    }
}

INLINE Vector load(const real *from, int64_t n) {
    if (n >= LANES) return *(const Vector *)from;
    real some[LANES] = {0};
    memcpy(some, from, n * sizeof(real));
    return *(Vector *)some;
}

INLINE void add_to(real *to, Vector v, int64_t n) {
    if (n >= LANES) *(Vector *)to += v;
    else for (int i = 0; i < n; i++) to[i] += v[i];
}

/* Returns empty waves of these squared lateral wave numbers, with their factors. */
INLINE Wave empty_wave(const March *M, Vector across, Vector beam_z) {
    const Vector least = ZERO + (real)(M->grazing * M->k);
    Vector axial = (real)(M->k * M->k) - across;
    axial = choose((Bits)(axial > 0), axial, ZERO);
    real *lane = (real *)&axial;
#pragma omp simd
    for (int l = 0; l < LANES; l++) lane[l] = BYTES == 4 ? sqrtf(lane[l]) : sqrt(lane[l]);
    const Bits steep = (Bits)(axial < least);
    const Vector sine = choose(steep, cis(axial / least * (real)(PI / 2)).im, ZERO + 1);
    const Complex carry = scaled(cis((axial - beam_z) * (real)M->depth), sine * sine);
    const Vector weight = beam_z / (real)(M->y.n * M->x.n) / choose(steep, least, axial);
    return (Wave){{ZERO, ZERO}, carry, weight};
}

/* Sets one strip of the spectrum to zero, and works out its factors. */
static void prepare(const March *M, int64_t strip, Wave *waves) {
    const Vector y = load(M->y.frequency + strip * LANES, M->y.n - strip * LANES) + M->beams[1];
    for (int64_t i = 0; i < M->x.n; i++) {
        const real x = M->x.frequency[i] + M->beams[2];
        waves[i] = empty_wave(M, y * y + x * x, ZERO + M->beams[0]);
    }
}

/* Adds the sources in a line to its waves, and replaces them by the waves at the next screen. */
INLINE void advance(Wave *waves, Complex *line, int64_t n, int adjoint) {
    if (adjoint)
        for (int64_t i = 0; i < n; i++) {
            Wave *w = waves + i;
            w->value = times_conjugate(plus(w->value, line[i]), w->carry);
            line[i] = scaled(w->value, w->weight);
        }
    else
        for (int64_t i = 0; i < n; i++) {
            Wave *w = waves + i;
            line[i] = w->value = times(plus(w->value, scaled(line[i], w->weight)), w->carry);
        }
}

/* Takes in the sources of one screen if there was one, and sends the waves to the next if any. */
static void carry_on(const March *M, int64_t strip, Wave *waves, Complex *plane, Complex *line,
                     int adjoint, int first, int last) {
    const int64_t n = M->x.n, height = strips(M->y.n) * LANES, used = strips(M->x.inside);
    plane += strip * LANES;
    const int64_t filled = first ? 0 : used;
    for (int64_t s = 0; s < filled; s++) transpose(plane + s * height, line + s * LANES);
    memset(line + filled * LANES, 0, (strips(n) - filled) * LANES * sizeof(Complex));
    if (!first) fft(&M->x, line);
    advance(waves, line, n, adjoint);
    if (last) return;
    ifft(&M->x, line);
    for (int64_t s = 0; s < used; s++) transpose(line + s * LANES, plane + s * height);
}

/* Turns a field into the sources that the voxels a + ib make of it. The adjoint returns their
 * gradient. */
INLINE Complex meet(Complex *field, Complex *kept, Vector a, Vector b, Vector linear, Vector square,
                    int absorbs, const int adjoint) {
    const Vector slope = linear + 2 * square * a;
    Complex t = cis((linear + square * a) * a - square * b * b);
    if (absorbs) t = scaled(t, exponential(-slope * b));
    t.re -= 1;
    if (adjoint) {
        const Complex change = times_conjugate(*field, *kept);
        *field = times_conjugate(*field, t);
        return times_conjugate(change, (Complex){-2 * square * b, slope});
    }
    const Complex total = {field->re + 1, field->im};
    *field = times(total, t);
    if (kept) *kept = plus(total, *field);
    return *field;
}

/* Turns one strip of the field on slice z into that of its sources. In the plain case, the volume
 * is real and fills every lane. */
INLINE void scatter(const March *M, int64_t z, int64_t strip, Complex *line, const int adjoint,
                    const int plain) {
    const int64_t rows = M->y.inside, width = M->x.inside, rest = width - strip * LANES;
    const int64_t left = plain ? LANES : rest;
    const Vector beam_z = ZERO + M->beams[0], linear = (real)M->depth / (2 * beam_z);
    const Vector square = -linear / (4 * beam_z * beam_z);
    const real *re = M->volume_re, *im = plain ? 0 : M->volume_im;
    real *gradient_re = M->gradient_re, *gradient_im = M->gradient_im;
    Complex *kept = M->kept ? M->kept + (z * strips(width) + strip) * rows : 0;
    /* The next strip's voxels lie a row apart, which the processor does not foresee. */
    const int64_t ahead = rest > LANES ? LANES : rows * width - strip * LANES;
    for (int64_t i = 0, at = z * rows * width + strip * LANES; i < rows; i++, at += width) {
        __builtin_prefetch(re + at + ahead, 0, 2);
        const Vector a = load(re + at, left), b = im ? load(im + at, left) : ZERO;
        const Complex g = meet(line + i, kept ? kept + i : 0, a, b, linear, square, !!im, adjoint);
        if (!adjoint) continue;
        __builtin_prefetch(gradient_re + at + ahead, 1, 2);
        __builtin_prefetch(kept + i + rows, 0, 2);
        add_to(gradient_re + at, g.re, left);
        if (im) add_to(gradient_im + at, g.im, left);
    }
}

static void screen(const March *M, int64_t z, int64_t strip, Complex *line, int adjoint) {
    ifft(&M->y, line);
    if (M->volume_im || M->x.inside < (strip + 1) * LANES) scatter(M, z, strip, line, adjoint, 0);
    else if (adjoint) scatter(M, z, strip, line, 1, 1);
    else scatter(M, z, strip, line, 0, 1);
    memset(line + M->y.inside, 0, (M->y.n - M->y.inside) * sizeof(Complex));
    fft(&M->y, line);
}

void count_lanes(int64_t *lanes) { *lanes = LANES; }

/* Writes the data; or, as the adjoint, reads them and adds to the gradient. Threads share out the
 * strips, so the result does not depend on their number. */
void march(const March *M, int64_t adjoint) {
    const int64_t n = M->x.n, down = strips(M->y.n), height = down * LANES, across = strips(n);
    Complex *plane = M->work, *lines = plane + across * height;
    Wave *waves = (Wave *)(lines + M->threads * across * LANES);
    real *spectrum = (real *)waves;
    memset(plane, 0, across * height * sizeof(Complex));
#pragma omp parallel num_threads(M->threads) if (M->threads > 1)
    {
        Complex *line = lines + omp_get_thread_num() * across * LANES;
#pragma omp for schedule(static)
        for (int64_t s = 0; s < down; s++) prepare(M, s, waves + s * n);
#pragma omp single
        for (int64_t i = 0; adjoint && i < M->count; i++) {
            spectrum[M->place[i]] += M->data[2 * i];
            spectrum[M->place[i] + LANES] += M->data[2 * i + 1];
        }
        for (int64_t step = 0; step < M->slices; step++) {
            const int64_t z = adjoint ? M->slices - 1 - step : step;
            if (adjoint) {
#pragma omp for schedule(static)
                for (int64_t s = 0; s < down; s++)
                    carry_on(M, s, waves + s * n, plane, line, 1, step == 0, 0);
            }
#pragma omp for schedule(static)
            for (int64_t s = 0; s < strips(M->x.inside); s++)
                screen(M, z, s, plane + s * height, adjoint);
            if (!adjoint) {
#pragma omp for schedule(static)
                for (int64_t s = 0; s < down; s++)
                    carry_on(M, s, waves + s * n, plane, line, 0, 0, step == M->slices - 1);
            }
        }
    }
    for (int64_t i = 0; !adjoint && i < M->count; i++) {
        M->data[2 * i] = spectrum[M->place[i]];
        M->data[2 * i + 1] = spectrum[M->place[i] + LANES];
    }
}

INLINE real sum(Vector v) {
    real total = 0;
#pragma omp simd reduction(+ : total)
    for (int l = 0; l < LANES; l++) total += v[l];
    return total;
}

INLINE void scatter_row(const March *M, int64_t z, Complex *line, Vector beam_z, const int adjoint) {
    const Vector linear = (real)M->depth / (2 * beam_z), square = -linear / (4 * beam_z * beam_z);
    const real *re = M->volume_re, *im = M->volume_im;
    for (int64_t i = 0, at = z * M->y.inside; i < M->y.inside; i++, at++) {
        const Vector a = ZERO + re[at], b = ZERO + (im ? im[at] : 0);
        Complex *kept = M->kept ? M->kept + at : 0;
        const Complex g = meet(line + i, kept, a, b, linear, square, !!im, adjoint);
        if (adjoint) M->gradient_re[at] += sum(g.re);
        if (adjoint && im) M->gradient_im[at] += sum(g.im);
    }
}

/* The same as march, for up to LANES views of a 2D volume. Spare lanes repeat the first view, and
 * have no data. */
void march_rows(const March *M, int64_t adjoint) {
    const int64_t n = M->y.n, data = M->views * M->count;
    Complex *line = M->work;
    Wave *waves = (Wave *)(line + n);
    real *spectrum = (real *)waves;
    Vector beam_z, beam_y;
    for (int l = 0; l < LANES; l++) {
        const real *beam = M->beams + (l < M->views ? 2 * l : 0);
        beam_z[l] = beam[0], beam_y[l] = beam[1];
    }
    for (int64_t i = 0; i < n; i++) {
        const Vector y = beam_y + M->y.frequency[i];
        waves[i] = empty_wave(M, y * y, beam_z);
    }
    for (int64_t i = 0; adjoint && i < data; i++) {
        real *place = spectrum + M->place[i] + i / M->count;
        place[0] += M->data[2 * i], place[LANES] += M->data[2 * i + 1];
    }
    memset(line, 0, n * sizeof(Complex));
    for (int64_t step = 0; step < M->slices; step++) {
        if (adjoint) advance(waves, line, n, 1);
        ifft(&M->y, line);
        if (adjoint) scatter_row(M, M->slices - 1 - step, line, beam_z, 1);
        else scatter_row(M, step, line, beam_z, 0);
        memset(line + M->y.inside, 0, (n - M->y.inside) * sizeof(Complex));
        fft(&M->y, line);
        if (!adjoint) advance(waves, line, n, 0);
    }
    for (int64_t i = 0; !adjoint && i < data; i++) {
        const real *place = spectrum + M->place[i] + i / M->count;
        M->data[2 * i] = place[0], M->data[2 * i + 1] = place[LANES];
    }
}

// out[f, p] = sum over atoms a of site i and b of site j of q_a q_b / |r_a - r_b - shift|.
//
// A block takes one pair at a time. Site j passes through shared memory in tiles, and the threads form
// a ROWS x SLICES grid over (a, b), which keeps them busy on sites of ten atoms or of a thousand.

constexpr int WARP = 32;
constexpr int THREADS = 64;
constexpr int ROWS = 16;
constexpr int SLICES = THREADS / ROWS;
constexpr int TILE = 128;
constexpr int BLOCKS_PER_SM = 8;  // unless told, ptxas spills registers to fit more blocks than are of use

template <typename Real>
struct alignas(16) Atom {
    Real x, y, z, charge;
};

__device__ inline float inverse_root(float x) { return rsqrtf(x); }
__device__ inline double inverse_root(double x) { return rsqrt(x); }

template <typename Real>
__global__ void __launch_bounds__(THREADS, BLOCKS_PER_SM) coulomb_pairs(
    const Real* __restrict__ charges,      // [frame, atom]
    const Real* __restrict__ positions,    // [frame, atom, 3]
    const long long* __restrict__ starts,  // [site + 1]
    const long long* __restrict__ pairs,   // [pair, 2]
    const Real* __restrict__ shifts,       // [frame, shift, 3]: one for each pair, or none
    Real* __restrict__ out,                // [frame, pair]
    long long n_frames, long long n_atoms, long long n_pairs, long long n_shifts, Real clash_distance) {
    __shared__ Atom<Real> tile[TILE];
    __shared__ Real warp_sums[THREADS / WARP];
    const int thread = threadIdx.x;
    const Real clash_square = clash_distance * clash_distance;
    const Real not_a_number = Real(__longlong_as_double(0x7ff8000000000000LL));

    for (long long item = blockIdx.x; item < n_frames * n_pairs; item += gridDim.x) {
        const long long frame = item / n_pairs, pair = item % n_pairs;
        const Real* q = charges + frame * n_atoms;
        const Real* r = positions + frame * n_atoms * 3;
        const long long first_a = starts[pairs[2 * pair]], end_a = starts[pairs[2 * pair] + 1];
        const long long first_b = starts[pairs[2 * pair + 1]], end_b = starts[pairs[2 * pair + 1] + 1];
        Real move[3];
        for (int axis = 0; axis < 3; ++axis) move[axis] = n_shifts ? shifts[3 * item + axis] : Real(0);

        Real sum = 0;
        bool clash = false;
        for (long long tile_start = first_b; tile_start < end_b; tile_start += TILE) {
            const int count = end_b - tile_start < TILE ? int(end_b - tile_start) : TILE;
            for (int k = thread; k < count; k += THREADS) {
                const long long b = tile_start + k;
                tile[k] = {r[3 * b] + move[0], r[3 * b + 1] + move[1], r[3 * b + 2] + move[2], q[b]};
            }
            __syncthreads();
            for (long long a = first_a + thread % ROWS; a < end_a; a += ROWS) {
                const Real x = r[3 * a], y = r[3 * a + 1], z = r[3 * a + 2];
                Real potential = 0;
                for (int k = thread / ROWS; k < count; k += SLICES) {
                    const Atom<Real> other = tile[k];
                    const Real dx = other.x - x, dy = other.y - y, dz = other.z - z;
                    const Real square = dx * dx + dy * dy + dz * dz;
                    potential += other.charge * inverse_root(square);
                    clash |= square < clash_square;
                }
                sum += q[a] * potential;
            }
            __syncthreads();
        }

        if (clash) sum = not_a_number;
        // A fixed tree and no atomics: the same digits in every run.
        for (int distance = WARP / 2; distance > 0; distance /= 2) sum += __shfl_down_sync(0xffffffffu, sum, distance);
        if (thread % WARP == 0) warp_sums[thread / WARP] = sum;
        __syncthreads();
        if (thread == 0) {
            for (int warp = 1; warp < THREADS / WARP; ++warp) sum += warp_sums[warp];
            out[item] = sum;
        }
        __syncthreads();
    }
}

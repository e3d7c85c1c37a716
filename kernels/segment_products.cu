// out[f, s, A, B] = sum over m in segment A and n in segment B of (left_a right_a)[m, n] (left_b right_b)[m, n].
//
// A block takes one (f, s, A) at a time and owns its row of the result, so the sums need no atomics and
// have a fixed order. The two AO-by-AO products exist only as ROWS x COLUMNS tiles in registers.

constexpr int THREADS = 64;
constexpr int ROWS = 8;  // a segment is often one atom, with 5 to 30 AOs
constexpr int PER_THREAD = 2;
constexpr int COLUMNS = THREADS * PER_THREAD;
constexpr int DEPTH = 32;

__device__ inline long long least(long long a, long long b) { return a < b ? a : b; }

template <typename Real>
__global__ void __launch_bounds__(THREADS) segment_products(
    const Real* __restrict__ left_a,       // [frame, ao, inner]
    const Real* __restrict__ right_a,      // [frame, state, inner, ao]
    const Real* __restrict__ left_b,       // [frame, ao, inner]
    const Real* __restrict__ right_b,      // [frame, state, inner, ao]
    const long long* __restrict__ starts,  // [segment + 1]
    Real* __restrict__ out,                // [frame, state, segment, segment]
    long long n_frames, long long n_states, long long n_ao, long long n_inner, long long n_segments) {
    __shared__ Real tile_a[ROWS][DEPTH];
    __shared__ Real tile_b[ROWS][DEPTH];
    __shared__ Real column_sums[COLUMNS];
    const int thread = threadIdx.x;

    for (long long item = blockIdx.x; item < n_frames * n_states * n_segments; item += gridDim.x) {
        const long long segment = item % n_segments, matrix = item / n_segments;
        const long long left_start = matrix / n_states * n_ao * n_inner, right_start = matrix * n_inner * n_ao;
        const long long first_row = starts[segment], end_row = starts[segment + 1];
        Real* row_out = out + item * n_segments;
        for (long long other = thread; other < n_segments; other += THREADS) row_out[other] = 0;

        for (long long column = 0; column < n_ao; column += COLUMNS) {
            Real sums[PER_THREAD] = {};
            for (long long row = first_row; row < end_row; row += ROWS) {
                const int height = int(least(ROWS, end_row - row));
                Real product_a[ROWS][PER_THREAD] = {}, product_b[ROWS][PER_THREAD] = {};
                for (long long inner = 0; inner < n_inner; inner += DEPTH) {
                    const int depth = int(least(DEPTH, n_inner - inner));
                    for (int index = thread; index < ROWS * DEPTH; index += THREADS) {
                        const int m = index / DEPTH, k = index % DEPTH;
                        const long long at = left_start + (row + m) * n_inner + inner + k;
                        tile_a[m][k] = m < height && k < depth ? left_a[at] : Real(0);
                        tile_b[m][k] = m < height && k < depth ? left_b[at] : Real(0);
                    }
                    __syncthreads();
                    for (int k = 0; k < depth && column + thread < n_ao; ++k) {
#pragma unroll
                        for (int c = 0; c < PER_THREAD; ++c) {
                            const long long n = column + c * THREADS + thread;
                            const long long at = right_start + (inner + k) * n_ao + n;
                            const Real a = n < n_ao ? right_a[at] : Real(0), b = n < n_ao ? right_b[at] : Real(0);
#pragma unroll
                            for (int m = 0; m < ROWS; ++m) {
                                product_a[m][c] += tile_a[m][k] * a;
                                product_b[m][c] += tile_b[m][k] * b;
                            }
                        }
                    }
                    __syncthreads();
                }
#pragma unroll
                for (int m = 0; m < ROWS; ++m) {
#pragma unroll
                    for (int c = 0; c < PER_THREAD; ++c) sums[c] += product_a[m][c] * product_b[m][c];
                }
            }

#pragma unroll
            for (int c = 0; c < PER_THREAD; ++c) column_sums[c * THREADS + thread] = sums[c];
            __syncthreads();
            for (long long other = thread; other < n_segments; other += THREADS) {
                const long long first = starts[other] > column ? starts[other] : column;
                const long long end = least(starts[other + 1], column + COLUMNS);
                Real sum = 0;
                for (long long n = first; n < end; ++n) sum += column_sums[n - column];
                if (first < end) row_out[other] += sum;
            }
            __syncthreads();
        }
    }
}

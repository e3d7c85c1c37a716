// Just enough CUDA to run a kernel's source on the host: one-dimensional blocks, shared memory,
// barriers and full-warp shuffles. Blocks run in turn. Each thread is a fiber that runs until it must
// wait, so a missing barrier lets it read what the others have not yet written.
#include <setjmp.h>
#include <ucontext.h>

#include <cmath>
#include <cstring>
#include <functional>
#include <string>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(...)

static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;

inline float rsqrtf(float x) { return 1.0f / std::sqrt(x); }
inline double rsqrt(double x) { return 1.0 / std::sqrt(x); }
inline double __longlong_as_double(long long bits) {
    double value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
}

namespace emulation {

constexpr unsigned WARP_SIZE = 32, MOST_THREADS = 256, STACK_BYTES = 1 << 16;
enum State { READY, AT_BARRIER, AT_SHUFFLE, FINISHED };

struct Fiber {
    ucontext_t context;
    jmp_buf place;
    bool started;
    State state;
    int line;
    double offered, received;
    unsigned distance;
};

static Fiber scheduler, fibers[MOST_THREADS];
alignas(64) static char stacks[MOST_THREADS][STACK_BYTES];
static std::function<void()> body;

// swapcontext makes a system call, so it is used only where the sanitizer needs it, and to start a fiber.
__attribute__((noinline)) static void switch_to(Fiber& from, Fiber& to) {
    from.started = true;
#ifdef SANITIZED
    swapcontext(&from.context, &to.context);
#else
    if (_setjmp(from.place)) return;
    if (to.started) _longjmp(to.place, 1);
    setcontext(&to.context);
#endif
}

static void wait(State state, int line) {
    Fiber& self = fibers[threadIdx.x];
    self.state = state;
    self.line = line;
    switch_to(self, scheduler);
}

static void serve() {
    for (;;) {
        body();
        wait(FINISHED, 0);
    }
}

__attribute__((noinline)) static void prepare(unsigned thread) {
    ucontext_t& context = fibers[thread].context;
    getcontext(&context);
    context.uc_stack.ss_sp = stacks[thread];
    context.uc_stack.ss_size = STACK_BYTES;
    makecontext(&context, serve, 0);
}

static bool all_wait(unsigned first, unsigned count, State state) {
    for (unsigned t = first; t < first + count; ++t)
        if (fibers[t].state != state || fibers[t].line != fibers[first].line) return false;
    return true;
}

// A warp runs as far as it can before the next starts: the most lopsided order that a device may choose.
static void run_warp(unsigned first, bool backwards) {
    for (;;) {
        for (unsigned lane = 0; lane < WARP_SIZE; ++lane) {
            threadIdx.x = first + (backwards ? WARP_SIZE - 1 - lane : lane);
            if (fibers[threadIdx.x].state == READY) switch_to(scheduler, fibers[threadIdx.x]);
        }
        if (!all_wait(first, WARP_SIZE, AT_SHUFFLE)) return;
        for (unsigned lane = 0; lane < WARP_SIZE; ++lane) {
            Fiber& fiber = fibers[first + lane];
            fiber.received = fibers[first + (lane + fiber.distance < WARP_SIZE ? lane + fiber.distance : lane)].offered;
            fiber.state = READY;
        }
    }
}

static bool run_block(bool backwards) {
    do {
        for (unsigned t = 0; t < blockDim.x; ++t) fibers[t].state = READY;
        for (unsigned first = 0; first < blockDim.x; first += WARP_SIZE)
            run_warp(backwards ? blockDim.x - WARP_SIZE - first : first, backwards);
    } while (all_wait(0, blockDim.x, AT_BARRIER));
    return all_wait(0, blockDim.x, FINISHED);
}

template <typename... Parameters, std::size_t... Index>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<Index...>) {
    kernel(*static_cast<Parameters*>(arguments[Index])...);
}

// Returns 0, or 1 if the threads of a block part ways at a barrier or a shuffle.
template <typename... Parameters>
int launch(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, void** arguments, bool backwards) {
    body = [=] { call(kernel, arguments, std::index_sequence_for<Parameters...>()); };
    gridDim.x = blocks;
    blockDim.x = threads;
    for (unsigned t = 0; t < threads; ++t)
        if (!fibers[t].started) prepare(t);
    for (unsigned block = 0; block < blocks; ++block) {
        blockIdx.x = backwards ? blocks - 1 - block : block;
        if (run_block(backwards)) continue;
        for (Fiber& fiber : fibers) fiber.started = false;
        return 1;
    }
    return 0;
}

template <typename Parameter>
std::string describe() {
    using Value = std::remove_pointer_t<Parameter>;
    const char* kind = std::is_floating_point_v<Value> ? "f" : std::is_signed_v<Value> ? "i" : "u";
    return kind + std::to_string(sizeof(Value)) + (std::is_pointer_v<Parameter> ? "* " : " ");
}

// The parameters as the compiler sees them, such as "f8* i8 ".
template <typename... Parameters>
const char* signature(void (*)(Parameters...)) {
    static const std::string text = (describe<Parameters>() + ...);
    return text.c_str();
}

template <typename Value>
Value shuffle_down(unsigned mask, Value value, unsigned distance, int line) {
    Fiber& self = fibers[threadIdx.x];
    self.offered = value;
    self.distance = distance;
    wait(mask == 0xffffffffu ? AT_SHUFFLE : FINISHED, line);  // partial masks are not modelled
    return Value(self.received);
}

}  // namespace emulation

#define __syncthreads() emulation::wait(emulation::AT_BARRIER, __LINE__)
#define __shfl_down_sync(mask, value, distance) emulation::shuffle_down(mask, value, distance, __LINE__)

#define EXPORT_KERNEL(label, kernel)                                                                     \
    extern "C" const char* signature_##label() { return emulation::signature(kernel); }                  \
    extern "C" int launch_##label(unsigned blocks, unsigned threads, void** arguments, bool backwards) { \
        return emulation::launch(kernel, blocks, threads, arguments, backwards);                         \
    }

//! The choice of vector instructions, made once at run time.

use std::sync::LazyLock;

use pulp::Arch;

static PORTABLE: LazyLock<bool> =
    LazyLock::new(|| std::env::var_os("AIRCOMP_SIMD").is_some_and(|value| value == "portable"));

static ARCH: LazyLock<Arch> = LazyLock::new(|| if *PORTABLE { Arch::Scalar } else { Arch::new() });

/// Whether `AIRCOMP_SIMD=portable` asks for the fallback that runs on any processor.
pub fn is_portable() -> bool {
    *PORTABLE
}

#[inline(always)]
pub fn arch() -> Arch {
    *ARCH
}

/// `FnOnce` matters: a closure that could be called twice is reached through a shim that is not
/// inlined, and so is compiled for the baseline only.
#[inline(always)]
pub fn run_vectorized<T>(body: impl FnOnce() -> T) -> T {
    arch().dispatch(body)
}

/// Compiles its body once per instruction set and runs the best. Only inlined calls benefit.
macro_rules! vectorized {
    ($($body:tt)*) => {
        $crate::dsp::simd::run_vectorized(#[inline(always)] || { $($body)* })
    };
}
pub(crate) use vectorized;

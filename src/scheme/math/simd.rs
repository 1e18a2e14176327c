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

/// Compiles its body once per instruction set and runs the best. Only inlined calls benefit.
macro_rules! vectorized {
    ($($body:tt)*) => {
        $crate::scheme::math::simd::arch().dispatch(#[inline(always)] || { $($body)* })
    };
}
pub(crate) use vectorized;

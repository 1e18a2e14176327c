//! The choice of vector instructions, made once at run time.

use std::sync::LazyLock;

use pulp::Arch;

static ARCH: LazyLock<Arch> = LazyLock::new(|| match std::env::var("AIRCOMP_SIMD").as_deref() {
    Ok("portable") => Arch::Scalar,
    #[cfg(target_arch = "x86_64")]
    Ok("avx2") => pulp::x86::V3::try_new().map_or(Arch::Scalar, Arch::V3),
    _ => Arch::new(),
});

/// Whether the fallback that runs on any processor is in use.
pub fn is_portable() -> bool {
    matches!(arch(), Arch::Scalar)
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

/// Hides from the compiler that `rows` are neighbours. It would otherwise vectorize a short loop across them, with gathers.
#[inline(always)]
pub fn one_by_one<'a, T: 'a>(
    rows: impl IntoIterator<Item = &'a mut T>,
) -> impl Iterator<Item = &'a mut T> {
    rows.into_iter().map(std::hint::black_box)
}

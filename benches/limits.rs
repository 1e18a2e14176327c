//! The Rust half of `compare.py`: what one core can do at best, and what the detectors do on it.
//! It prints one JSON object. Its argument is a cf32 file, which is read and transformed.

use std::fs::File;
use std::hint::black_box;
use std::io::Read;
use std::time::{Duration, Instant};

use aircomp::{Receiver, Settings};
use num_complex::Complex32;
use pulp::{Arch, Simd, WithSimd};

const SYMBOL_SAMPLES: usize = 80;
const FFT_SIZE: usize = 64;

fn fastest(repeats: usize, mut run: impl FnMut() -> Duration) -> f64 {
    (0..repeats)
        .map(|_| run())
        .min()
        .unwrap_or_default()
        .as_secs_f64()
}

/// Antenna samples a second for reading the file and running an FFT for each symbol's worth, and nothing else.
fn read_and_transform_rate(path: &str) -> std::io::Result<f64> {
    let fft = rustfft::FftPlanner::new().plan_fft_forward(FFT_SIZE);
    let mut samples = vec![Complex32::ZERO; 256 * SYMBOL_SAMPLES];
    let mut spectra = vec![Complex32::ZERO; 256 * FFT_SIZE];
    let mut best = 0.0f64;
    for _ in 0..3 {
        let mut file = File::open(path)?;
        let mut count = 0;
        let started = Instant::now();
        while file
            .read_exact(bytemuck::cast_slice_mut(&mut samples))
            .is_ok()
        {
            fft.process_outofplace_with_scratch(
                &mut samples[..spectra.len()],
                black_box(&mut spectra),
                &mut [],
            );
            count += samples.len();
        }
        best = best.max(count as f64 / started.elapsed().as_secs_f64());
    }
    Ok(best)
}

/// Independent chains of fused multiply-adds that never leave the registers.
struct PeakRate;

impl WithSimd for PeakRate {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        const STEPS: usize = 5_000_000;
        let (factor, mut sums) = black_box((simd.splat_f32s(0.5), [simd.splat_f32s(1.0); 12]));
        let started = Instant::now();
        for _ in 0..STEPS {
            for sum in &mut sums {
                *sum = simd.mul_add_e_f32s(*sum, factor, factor);
            }
        }
        black_box(sums);
        (STEPS * size_of_val(&sums) / size_of::<f32>()) as f64 / started.elapsed().as_secs_f64()
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut figures = serde_json::Map::new();
    figures.insert(
        "peak_fma_per_s".into(),
        (0..5)
            .map(|_| Arch::new().dispatch(PeakRate))
            .fold(0.0, f64::max)
            .into(),
    );
    if let Some(path) = std::env::args()
        .skip(1)
        .find(|argument| !argument.starts_with('-'))
    {
        figures.insert(
            "limit_samples_per_s".into(),
            read_and_transform_rate(&path)?.into(),
        );
    }
    let mut settings = Settings::default();
    settings.receiver = Receiver::Lista;
    settings.antennas = 256;
    aircomp::time_stages(&settings, &mut |stage, run| {
        if let Some(detector) = stage.strip_suffix(" alone") {
            figures.insert(
                format!("{}_values_per_s", detector.to_lowercase()),
                (48.0 / fastest(20, || (0..50).map(|_| run()).sum::<Duration>() / 50)).into(),
            );
        }
    })?;
    println!("{}", serde_json::Value::from(figures));
    Ok(())
}

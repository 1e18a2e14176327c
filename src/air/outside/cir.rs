//! Channel impulse responses (CIRs): Sionna's arrays, checked and brought into one layout.

use ndarray::{Array3, Array4, ArrayView5, ArrayViewD, Axis, Ix6, s};
use num_complex::Complex32;

use crate::dsp::random::stable_hash;

/// Sionna pads its lists of paths with this delay.
const ABSENT_DELAY_S: f64 = -1.0;

/// hₖₘ(t, τ) = Σₚ aₖₘₚ(t) δ(τ − τₖₘₚ), from device k to antenna m.
#[derive(Debug, PartialEq)]
pub struct Cir {
    /// A hash of all that follows.
    pub digest: u64,
    /// Device × antenna × path × time step. An absent path's are zero.
    pub gains: Array4<Complex32>,
    /// Device × antenna × path.
    pub delays_s: Array3<f64>,
    /// Time steps a second. It is zero for a single step, which lasts for ever.
    pub step_rate_hz: f64,
}

impl Cir {
    pub fn new(
        a: ArrayViewD<Complex32>,
        tau: ArrayViewD<f64>,
        sampling_frequency_hz: Option<f64>,
    ) -> Result<Self, String> {
        let (mut gains, delays_s) = by_device(a, tau)?;
        if !delays_s.iter().all(|delay_s| delay_s.is_finite()) {
            return Err("tau holds NaN or infinity: give an absent path a delay of -1".into());
        }
        for (mut path, &delay_s) in gains.rows_mut().into_iter().zip(&delays_s) {
            if delay_s == ABSENT_DELAY_S {
                path.fill(Complex32::ZERO);
            }
        }
        if !gains.iter().all(|gain| gain.is_finite()) {
            return Err(
                "a holds NaN or infinity: set those gains to 0, or their paths' delays to -1"
                    .into(),
            );
        }
        let step_rate_hz = match (gains.dim().3, sampling_frequency_hz) {
            (1, _) => 0.0,
            (_, Some(rate_hz)) if (1e-6..=1e12).contains(&rate_hz) => rate_hz,
            (steps, _) => {
                return Err(format!(
                    "a has {steps} time steps, so it needs their rate in Hz: give a positive sampling_frequency"
                ));
            }
        };
        let shape = gains.shape().iter().map(|&length| length as u64);
        let gain_bits = gains
            .iter()
            .map(|gain| u64::from(gain.re.to_bits()) << 32 | u64::from(gain.im.to_bits()));
        let time_bits = delays_s.iter().chain([&step_rate_hz]).map(|x| x.to_bits());
        Ok(Self {
            digest: stable_hash(shape.chain(gain_bits).chain(time_bits)),
            gains,
            delays_s,
            step_rate_hz,
        })
    }
}

/// A device sends from its first antenna, and each example of a batch adds its devices.
fn by_device(
    mut a: ArrayViewD<Complex32>,
    mut tau: ArrayViewD<f64>,
) -> Result<(Array4<Complex32>, Array3<f64>), String> {
    let misfit = format!(
        "a is {:?} and tau is {:?}, but they must be [receiver, antenna, device, device's antenna, path, time] \
         and [receiver, device, path], as Sionna gives them, with no axis empty",
        a.shape(),
        tau.shape()
    );
    if a.ndim() == 6 {
        a.insert_axis_inplace(Axis(0));
        tau.insert_axis_inplace(Axis(0));
    }
    let &[examples, receivers, antennas, devices, _, paths, steps] = a.shape() else {
        return Err(misfit);
    };
    if tau.shape() == [examples, receivers, devices, paths] {
        tau.insert_axis_inplace(Axis(2));
        tau.insert_axis_inplace(Axis(4));
    } else if tau.shape() != &a.shape()[..6] {
        return Err(misfit);
    }
    if a.is_empty() {
        return Err(misfit);
    }
    if receivers > 1 {
        return Err(format!(
            "a has {receivers} receivers, but the server is one: keep one of them, or if these are \
             the devices, pass reverse_direction=True to Sionna's cir"
        ));
    }
    let a: ArrayView5<Complex32> = a.slice(s![.., 0, .., .., 0, .., ..]);
    let tau = tau.into_dimensionality::<Ix6>().map_err(|_| &misfit)?;
    let last_antenna = tau.dim().2 - 1;
    let gains = Array4::from_shape_fn(
        (examples * devices, antennas, paths, steps),
        |(device, antenna, path, step)| {
            a[(device / devices, antenna, device % devices, path, step)]
        },
    );
    let delays_s = Array3::from_shape_fn(
        (examples * devices, antennas, paths),
        |(device, antenna, path)| {
            let antenna = antenna.min(last_antenna);
            tau[(device / devices, 0, antenna, device % devices, 0, path)]
        },
    );
    Ok((gains, delays_s))
}

#[cfg(test)]
mod tests {
    use ndarray::ArrayD;

    use super::*;

    fn cir(a_shape: &[usize], tau_shape: &[usize]) -> Result<Cir, String> {
        let a = ArrayD::from_elem(a_shape, Complex32::ONE);
        Cir::new(a.view(), ArrayD::zeros(tau_shape).view(), Some(1e3))
    }

    #[test]
    fn sionnas_layouts_agree_and_others_are_refused() {
        let plain = cir(&[1, 2, 6, 1, 4, 5], &[1, 6, 4]).unwrap();
        assert_eq!(plain.gains.dim(), (6, 2, 4, 5));
        for (a_shape, tau_shape) in [
            (&[1, 2, 6, 3, 4, 5][..], &[1, 2, 6, 3, 4][..]),
            (&[2, 1, 2, 3, 1, 4, 5], &[2, 1, 3, 4]),
            (&[2, 1, 2, 3, 1, 4, 5], &[2, 1, 2, 3, 1, 4]),
        ] {
            assert_eq!(cir(a_shape, tau_shape).unwrap(), plain);
        }
        for (a_shape, tau_shape, words) in [
            (&[2, 6, 4, 5][..], &[6, 4][..], "must be"),
            (&[1, 2, 6, 1, 4, 5], &[1, 4, 6], "must be"),
            (&[1, 2, 6, 1, 4, 5], &[], "must be"),
            (&[1, 2, 6, 1, 0, 5], &[1, 6, 0], "no axis empty"),
            (&[6, 1, 1, 2, 4, 5], &[6, 1, 4], "reverse_direction"),
        ] {
            assert!(cir(a_shape, tau_shape).unwrap_err().contains(words));
        }
    }

    #[test]
    fn only_an_absent_path_may_hold_nan() {
        let mut a = ArrayD::from_elem(&[1, 1, 1, 1, 2, 1][..], Complex32::ONE);
        a[[0, 0, 0, 0, 1, 0]] = f32::NAN.into();
        let mut tau = ArrayD::zeros(&[1, 1, 2][..]);
        assert!(Cir::new(a.view(), tau.view(), None).is_err());
        tau[[0, 0, 1]] = -1.0;
        let gains = Cir::new(a.view(), tau.view(), None).unwrap().gains;
        assert_eq!(gains.sum(), Complex32::ONE);
    }
}

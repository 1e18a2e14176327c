//! From what leaves some transmitters' taps to what the array receives, in one round.

use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, Axis, CowArray, concatenate, s};
use num_complex::Complex32;

use super::description::Scene;
use super::outside::links::Links;
use super::paths::Paths;
use crate::waveform::ofdm::phasor;

/// Samples for which Doppler-shifted gains are held still.
const DOPPLER_STEP: usize = 16;

/// yₘ[n] = Σₖ Σᵢ gₖᵢₘ[n] xₖ[n − dₖᵢ], over each transmitter k and each of its taps i.
pub struct Propagation {
    /// The d, in samples, by transmitter.
    pub tap_delays: Vec<Vec<f64>>,
    antennas: usize,
    gains: Gains,
}

enum Gains {
    Drawn(Paths),
    Outside(Links),
}

impl Propagation {
    /// Over the air's own fading.
    pub fn drawn(scene: &Scene, paths: Paths) -> Self {
        let delays: Vec<f64> = scene.air.paths.iter().map(|path| path.0).collect();
        Self {
            tap_delays: vec![delays; paths.powers.len()],
            antennas: scene.antennas,
            gains: Gains::Drawn(paths),
        }
    }

    pub fn outside(scene: &Scene, links: Links) -> Self {
        Self {
            tap_delays: links.tap_delays(),
            antennas: scene.antennas,
            gains: Gains::Outside(links),
        }
    }

    /// Of all transmitters together.
    pub fn taps(&self) -> usize {
        self.tap_delays.iter().map(Vec::len).sum()
    }

    /// From the delayed signals, tap × time, to time × antenna. They start `elapsed` samples into the round.
    pub fn receive(&self, delayed: &Array2<Complex32>, elapsed: f64) -> Array2<Complex32> {
        let mut received = Array2::zeros((delayed.ncols(), self.antennas));
        match &self.gains {
            Gains::Drawn(paths) => through_paths(paths, delayed, elapsed, &mut received),
            Gains::Outside(links) => through_links(links, delayed, elapsed, &mut received),
        }
        received
    }
}

fn through_paths(
    paths: &Paths,
    delayed: &Array2<Complex32>,
    elapsed: f64,
    received: &mut Array2<Complex32>,
) {
    let count = delayed.ncols();
    let step = if paths.doppler_cycles.is_some() {
        DOPPLER_STEP
    } else {
        count
    };
    for from in (0..count).step_by(step) {
        let mut gains = CowArray::from(paths.gains.view());
        if let Some(doppler_cycles) = &paths.doppler_cycles {
            gains.zip_mut_with(doppler_cycles, |gain, cycles| {
                *gain *= phasor(cycles * (elapsed + from as f64))
            });
        }
        let times = s![from..count.min(from + step), ..];
        general_mat_mul(
            Complex32::ONE,
            &delayed.t().slice(times),
            &gains,
            Complex32::ZERO,
            &mut received.slice_mut(times),
        );
    }
}

/// The gains follow straight lines from knot to knot. Held still, they would leave steps at about −45 dB.
fn through_links(
    links: &Links,
    delayed: &Array2<Complex32>,
    elapsed: f64,
    received: &mut Array2<Complex32>,
) {
    let (count, antennas) = received.dim();
    let gains_at = |time: usize| links.gains_at(elapsed + time as f64, (delayed.nrows(), antennas));
    let step = links.straight_samples().min(count);
    let mut before = gains_at(0);
    for from in (0..count).step_by(step) {
        let to = count.min(from + step);
        let after = gains_at(to);
        let at_knots =
            delayed
                .slice(s![.., from..to])
                .t()
                .dot(&concatenate![Axis(1), before, after]);
        for (time, both) in at_knots.outer_iter().enumerate() {
            let share = time as f32 / (to - from) as f32;
            for (antenna, sample) in received.row_mut(from + time).iter_mut().enumerate() {
                *sample = both[antenna] * (1.0 - share) + both[antennas + antenna] * share;
            }
        }
        before = after;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use ndarray::ArrayD;

    use super::*;
    use crate::air::description::Air;
    use crate::air::interferer::setting::{Interferer, InterfererSource};
    use crate::air::outside::cir::Cir;
    use crate::air::outside::delay_line::DelayLines;
    use crate::air::outside::links::Placement;

    const ROUND_SAMPLES: usize = 4000;

    /// Each device has one path to each of two antennas, with these shifts, and device k is k + 1 times as large.
    fn scene(shifts_hz: [f64; 2], steps: usize, senders: usize) -> Scene {
        let a = ArrayD::from_shape_fn(&[1, 2, 3, 1, 1, steps][..], |at| {
            phasor(shifts_hz[at[1]] * at[5] as f64 / 2e3) * (at[2] + 1) as f32
        });
        let cir = Cir::new(a.view(), ArrayD::zeros(&[1, 3, 1][..]).view(), Some(2e3)).unwrap();
        let mut air = Air {
            interferers: vec![Interferer::new(InterfererSource::Fsk, 0.0)],
            ..Air::default()
        };
        air.loaded.channels = Some(Arc::new(DelayLines::fold(&cir, 2, 1e6).unwrap()));
        Scene {
            air,
            antennas: 2,
            senders,
            snr_db: 0.0,
            sample_rate_hz: 1e6,
            seed: 1,
        }
    }

    fn placement(scene: &Scene, round: u32) -> Placement {
        Placement::draw(scene, round, ROUND_SAMPLES)
            .unwrap()
            .unwrap()
    }

    /// Asserts that a constant arrives as a unit tone of each shift, to within −50 dB.
    fn expect_tones(scene: &Scene, links: Links, shifts_hz: [f64; 2]) {
        let constant = Array2::from_elem((1, ROUND_SAMPLES), Complex32::ONE);
        let received = Propagation::outside(scene, links).receive(&constant, 0.0);
        for ((time, antenna), sample) in received.indexed_iter() {
            let first = received[(0, antenna)];
            let tone = first / first.norm() * phasor(shifts_hz[antenna] * time as f64 / 1e6);
            assert!(
                (sample - tone).norm() < 3e-3,
                "{time}: {sample} is not {tone}"
            );
        }
    }

    #[test]
    fn a_device_corrects_its_mean_doppler_shift_and_an_interferer_does_not() {
        // The shorter file is used right up to its ends.
        for steps in [10, 201] {
            let scene = scene([230.0, -130.0], steps, 1);
            for round in 0..4 {
                let placement = placement(&scene, round);
                expect_tones(&scene, placement.of_devices(&[1.0], false), [180.0, -180.0]);
                expect_tones(&scene, placement.of_interferer(0).unwrap(), [230.0, -130.0]);
            }
        }
    }

    #[test]
    fn one_step_is_static_and_a_few_are_too_short() {
        let still = scene([230.0, 0.0], 1, 1);
        expect_tones(
            &still,
            placement(&still, 0).of_devices(&[1.0], false),
            [0.0; 2],
        );
        assert!(Placement::draw(&scene([0.0; 2], 8, 1), 0, ROUND_SAMPLES).is_err());
        assert!(Placement::draw(&scene([0.0; 2], 1, 4), 0, ROUND_SAMPLES).is_err());
    }

    #[test]
    fn rounds_draw_distinct_devices_whose_path_losses_can_be_kept() {
        let mut scene = scene([0.0; 2], 1, 3);
        scene.air.hold_rounds = 2;
        let fourteenths = |round: u32, keep_path_loss: bool| {
            let links = placement(&scene, round).of_devices(&[1.0; 3], keep_path_loss);
            let gains = links.gains_at(0.0, (3, 2));
            gains
                .column(0)
                .map(|gain| (14.0 * gain.norm_sqr()).round() as u32)
                .to_vec()
        };
        assert_eq!(fourteenths(0, false), [5; 3]);
        assert_eq!(fourteenths(0, true), fourteenths(1, true));
        assert!((2..12).any(|round| fourteenths(round, true) != fourteenths(0, true)));
        for round in 0..12 {
            let mut powers = fourteenths(round, true);
            powers.sort_unstable();
            assert_eq!(powers, [1, 4, 9]);
        }
        assert!(placement(&scene, 0).of_interferer(0).is_none());
    }
}

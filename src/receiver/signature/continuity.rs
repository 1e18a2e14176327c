//! Tests of fit: whether the channels go on as they were, from the header through the training and from block to block.

use num_complex::Complex32;

use super::carrier::SymbolGains;
use super::estimation::{Prior, difference};
use super::model::{Signature, time};
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::kernels::{add_scaled, energy};
use crate::dsp::{CARRIERS, Grid, Lanes, Row, Table, median};
use crate::receiver::noise::interference::Interference;
use crate::receiver::noise::levels::NOISE_MARGIN;
use crate::waveform::header::HEADER_SYMBOLS;
use crate::waveform::preamble::SYNC_WINDOWS;

/// A device in a fade moves up to this many times faster, for its size, than the estimate of its slope shows.
const FADE_SPEED_RATIO: f32 = 4.0;
/// A channel has jumped if ‖h − ĥ‖²/‖ĥ‖² is above this, for its prediction ĥ. An unrelated one is at 2, and
/// on four antennas comes nearer than this once in 500 times.
const MAX_JUMP_SHARE: f32 = 0.25;

/// Every device sends the header, so it comes through the sum of their channels, unless samples are missing after it.
pub fn has_the_headers_channel(known: &Grid, gains: &[f32], signatures: &[Signature]) -> bool {
    let header = Grid::new(
        known.antennas(),
        known.rows()[SYNC_WINDOWS * known.antennas()..].to_vec(),
    )
    .scaled(gains);
    let mut misfit = header.mean_of_first(HEADER_SYMBOLS);
    let scatter = energy(header.rows()) - energy(&misfit) * HEADER_SYMBOLS as f32;
    let mut allowed = scatter * (HEADER_SYMBOLS as f32).recip();
    for signature in signatures {
        // From the middle of the header to the first symbol of the training.
        let symbols = (HEADER_SYMBOLS + 1) as f32 / 2.0;
        let phase = signature.phases[0] - symbols * (signature.phases[1] - signature.phases[0]);
        let channel = signature
            .channel
            .at(time(0, signature.phases.len()) - symbols);
        add_scaled(&mut misfit, &Row::splat(-Complex32::cis(phase)), &channel);
        let error = Lanes::splat(2.0 * signature.error_energy / CARRIERS as f32);
        allowed += energy(&channel) * MAX_JUMP_SHARE + error;
    }
    median(&(energy(&misfit) - allowed).0) <= 0.0
}

/// Whether a channel is further from its prediction than noise and a Doppler of `radians` a block explain.
/// That catches a refit that has locked on to another transmitter, which leaves no residual to show it.
pub fn has_jumped(
    signature: &Signature,
    prior: &Prior,
    noise: &Interference,
    radians: f32,
) -> bool {
    // Those of the mean power over the block.
    let weights = Vec::from_iter(noise.weights.lines().map(|weights| {
        Lanes::total(weights.iter().map(|weight| weight.recip())).recip() * weights.len() as f32
    }));
    let whitened_energy = |channel: &[Row]| {
        let mut rows = channel.to_vec();
        noise.whiten_with(weights.iter().copied(), &mut rows);
        energy(&rows).sum()
    };
    let change = whitened_energy(difference(&signature.channel, &prior.channel).mean());
    let errors = prior.error_energy + signature.error_energy;
    let noise_bound = NOISE_MARGIN * noise_ceiling(1, signature.freedoms()) * errors;
    let movement = (FADE_SPEED_RATIO * radians).powi(2);
    change > (MAX_JUMP_SHARE + movement) * whitened_energy(prior.channel.mean()) + noise_bound
}

/// If a device that `sent` these symbols seems to have fallen silent, how much of the `residual` that explains.
///
/// A refit can take silence for a fade, and the noise model for a burst. So this test does without both, and
/// the residual is what the predicted channels leave.
pub fn energy_of_silence(predicted: &Signature, sent: &[Row], residual: &Grid) -> Option<f32> {
    let mut gains = SymbolGains::measure(
        residual,
        &Interference::default(),
        &Table::default(),
        predicted,
        sent,
    );
    let (mut of_tail, mut most) = (0.0, 0.0f32);
    for (gain, energy) in gains.gains.iter().zip(&gains.precisions).rev() {
        // ‖r‖² − ‖r + hx‖²
        of_tail += energy * (1.0 - 2.0 * gain.re);
        most = most.max(of_tail);
    }
    for (precision, symbol) in gains.precisions.iter_mut().zip(residual.symbols()) {
        // At worst, all of it comes from this device's direction.
        *precision /= noise_in(symbol) * residual.antennas() as f32;
    }
    gains.has_stopped(1.0).then_some(most)
}

fn noise_in(residual: &[Row]) -> f32 {
    (energy(residual).mean() / residual.len() as f32).max(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::seeded;
    use crate::receiver::signature::model::tests::{flat, unit_noise};

    #[test]
    fn a_channel_has_jumped_once_it_is_a_quarter_of_its_energy_from_its_prediction() {
        let predicted = Signature::new(flat(4, 5.0, &mut seeded(&[98])), 0.0, 26);
        let has_jumped_by = |share: f32, radians: f32| {
            let mut refitted = predicted.clone();
            refitted.channel.0[0]
                .iter_mut()
                .for_each(|row| *row = *row * (1.0 - share.sqrt()));
            has_jumped(
                &refitted,
                &Prior::predicted(&predicted),
                &Interference::default(),
                radians,
            )
        };
        assert!(!has_jumped_by(0.24, 0.0) && has_jumped_by(0.26, 0.0) && !has_jumped_by(0.26, 0.1));
    }

    #[test]
    fn silence_explains_the_energy_of_the_symbols_that_are_missing() {
        let mut rng = seeded(&[99]);
        let predicted = Signature::new(flat(8, 5.0, &mut rng), 0.0, 26);
        let sent = vec![Row::splat(Complex32::ONE); 26];
        let mut residual = unit_noise(8, 26, &mut rng);
        assert!(energy_of_silence(&predicted, &sent, &residual).is_none());
        let missing = [vec![Row::ZERO; 16], sent[16..].to_vec()].concat();
        predicted.channel.add_to(&mut residual, -1.0, &missing);
        let explained = energy_of_silence(&predicted, &sent, &residual).unwrap();
        assert!((explained / (10.0 * 8.0 * 48.0 * 25.0) - 1.0).abs() < 0.02);
    }
}

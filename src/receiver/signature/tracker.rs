//! Follows the signatures through a burst: decode a block, then refit them to what was decided.

use std::f32::consts::TAU;
use std::sync::Arc;

use num_complex::Complex32;

use super::assignment::{Assignment, Problem};
use super::model::{Signature, add_device, add_projection, tolerable_background, whiten};
use super::search::search;
use super::slots::Slots;
use crate::Result;
use crate::dsp::kernels::{correlate, energy};
use crate::dsp::{Grid, Row};
use crate::phy::ofdm::{FFT_SIZE, SYMBOL};
use crate::phy::symbols::{Opening, PerBurst, Symbols};
use crate::receiver::counts::{Cause, Counts, DeviceEstimate};
use crate::receiver::device_count::DeviceCount;
use crate::receiver::receive::Receive;
use crate::receiver::settings::ReceiverSettings;
use crate::scheme::codebook::{Codebook, PerCodebook};

/// Times that a block which does not fit is decoded again on refitted signatures.
const MOST_RETRIES: usize = 2;
/// A device whose power falls to this share of its power in the training has stopped sending.
const GONE: f32 = 0.1;

pub struct SignatureReceiver {
    devices: usize,
    codebook: PerCodebook<Codebook>,
    burst: PerBurst<Burst>,
}

struct Burst {
    signatures: Vec<Signature>,
    /// Each signature as it was in the training.
    heard: Vec<DeviceEstimate>,
    first_snrs: Vec<f32>,
    device_count: DeviceCount,
    background: f32,
    flaw: Option<Cause>,
}

impl SignatureReceiver {
    pub fn new(settings: &ReceiverSettings) -> Self {
        Self { devices: settings.devices, codebook: PerCodebook::default(), burst: PerBurst::default() }
    }

    pub fn device_count(&mut self, opening: &Arc<Opening>) -> DeviceCount {
        self.burst.get(opening, || Burst::new(opening, self.devices)).device_count
    }
}

impl Receive for SignatureReceiver {
    fn prepare(&mut self, opening: &Arc<Opening>) {
        self.device_count(opening);
    }

    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>> {
        let (opening, place, format) = (block.opening(), &block.place, block.place.format());
        let burst = self.burst.get(opening, || Burst::new(opening, self.devices));
        if burst.signatures.is_empty() {
            return Ok(None);
        }
        let codebook = self.codebook.get(format.codebook, || Codebook::of(format.codebook));
        let grid = whiten(&block.grid, &opening.noise);
        let first_symbol = format.training_symbols + place.index * format.block_symbols();
        let (elapsed_symbols, mut answer) =
            (burst.advance_to(first_symbol as f32 + codebook.length() as f32 / 2.0), None);
        for attempt in 0..=MOST_RETRIES {
            let problem = Problem::new(codebook, &grid, &burst.signatures, first_symbol);
            let slots = Slots::decode(&problem, burst.background, place.slots());
            let is_settled = answer.insert(burst.decide(&problem, &slots, self.devices)).is_settled(place);
            if !place.is_last() || !is_settled {
                burst.refit(&grid, &slots.assignment, first_symbol, elapsed_symbols, attempt == 0);
            }
            let is_noise = slots.typical_power(&problem) < 1.15 && slots.unexplained(&problem, 1.15).sum() == 0.0;
            if is_settled || is_noise {
                break;
            }
        }
        Ok(answer)
    }
}

impl Burst {
    fn new(opening: &Opening, devices: usize) -> Self {
        let (signatures, device_count, background) = search(opening, devices);
        let heard = signatures.iter().map(|signature| DeviceEstimate {
            snr: signature.snr(),
            delay_samples: -signature.slope_radians() / TAU * FFT_SIZE as f32,
            offset_cycles: signature.radians_per_symbol / TAU / SYMBOL as f32,
        });
        let cause =
            if background > tolerable_background(&signatures) { Cause::Residual } else { Cause::MayHideDevices };
        Self {
            heard: heard.collect(),
            first_snrs: signatures.iter().map(Signature::snr).collect(),
            signatures,
            device_count,
            background: background.max(1.0),
            flaw: (!device_count.is_complete).then_some(cause),
        }
    }

    /// Turns each signature by its carrier offset, to where it should be at `symbol`.
    fn advance_to(&mut self, symbol: f32) -> f32 {
        let elapsed = symbol - self.signatures[0].reference_symbol;
        for signature in &mut self.signatures {
            let turn = Complex32::cis(signature.radians_per_symbol * elapsed);
            signature.channel.iter_mut().for_each(|row| *row = *row * turn);
            signature.reference_symbol = symbol;
        }
        elapsed
    }

    fn decide(&self, problem: &Problem, slots: &Slots, devices: usize) -> Counts {
        let (senders, antennas) = (problem.devices(), problem.entries() / problem.codebook.length());
        let weakest = self.signatures.iter().map(Signature::snr).fold(f32::INFINITY, f32::min);
        // Once all devices are accounted for, what is left cannot be another.
        let allowance = if senders >= devices { 1.3 + 0.5 * weakest } else { 0.0 };
        let is_explained = slots.typical_power(problem) <= tolerable_background(&self.signatures).max(allowance);
        let is_crowded = senders > 2 * antennas && weakest * problem.entries() as f32 > 30.0;
        let limit = match (is_crowded, is_explained && slots.unexplained(problem, f32::INFINITY).sum() == 0.0) {
            (true, _) => Cause::Overloaded,
            (false, true) => Cause::LowSnr,
            (false, false) => Cause::Residual,
        };
        Counts {
            receiver: "signature",
            counts: slots.assignment.counts(problem.codebook.levels()),
            devices: senders,
            heard: self.heard.clone(),
            risk: slots.risk(problem),
            limit,
            failure: self.flaw.or((!is_explained).then_some(limit)),
        }
    }

    /// Moves each signature towards its estimate from this block, and forgets those that are gone.
    fn refit(
        &mut self,
        grid: &Grid,
        assignment: &Assignment,
        first_symbol: usize,
        elapsed_symbols: f32,
        is_first: bool,
    ) {
        let with_pilot = |(signature, data): (&Signature, &Vec<Row>)| {
            [&[Row::splat(signature.drift(first_symbol, 1)[0])], &data[..]].concat()
        };
        let sent: Vec<Vec<Row>> = self.signatures.iter().zip(&assignment.sent).map(with_pilot).collect();
        let mut residual = grid.clone();
        for (signature, sent) in self.signatures.iter().zip(&sent) {
            add_device(&mut residual, -1.0, sent, &signature.channel);
        }
        for (signature, sent) in self.signatures.iter_mut().zip(&sent) {
            let mut raw = signature.channel.clone();
            add_projection(&mut raw, &residual, sent);
            let fresh = signature.smoothed(raw);
            let turn = correlate(&fresh, &signature.channel).sum().arg();
            if is_first {
                signature.radians_per_symbol += 0.5 * turn / elapsed_symbols;
            }
            let held: Vec<Row> = signature.channel.iter().map(|&row| row * Complex32::cis(turn)).collect();
            let news: Vec<Row> = fresh.iter().zip(&held).map(|(&fresh, &held)| fresh - held).collect();
            // Average over blocks while the news is no more than noise; follow at once when it is.
            let noise = self.background * (signature.smoother.terms() * fresh.len()) as f32 / sent.len() as f32;
            let gain = (1.0 - noise / energy(&news).sum()).max(0.3);
            let channel: Vec<Row> = held.iter().zip(&news).map(|(&held, &news)| held + news * gain).collect();
            let change: Vec<Row> = channel.iter().zip(&signature.channel).map(|(&new, &old)| new - old).collect();
            add_device(&mut residual, -1.0, sent, &change);
            signature.channel = channel;
        }
        for device in (0..self.signatures.len()).rev() {
            if self.signatures.len() > 1 && self.signatures[device].snr() < GONE * self.first_snrs[device] {
                self.signatures.remove(device);
                self.first_snrs.remove(device);
                self.flaw = Some(Cause::DeviceDropped);
            }
        }
    }
}

//! Has a radio listen to itself, to show what it really does with a timed burst.

use std::f32::consts::TAU;

use num_complex::Complex32;
use soapysdr::Direction;

use super::echo::{Echo, mean_power};
use super::power::noise_power;
use super::receiver::ArrayReceiver;
use super::rig::Rig;
use super::sender::{Fate, PROBE_SAMPLES, Sender, Verdict};
use super::setup::Setup;
use super::unit::{Check, Role, Unit};
use crate::dsp::db_from_power;
use crate::dsp::stage::Stage;
use crate::dsp::stream::Chunk;
use crate::receiver::sync::beacon::BeaconSync;
use crate::waveform::beacon::BEACON_SAMPLES;
use crate::waveform::ofdm::{AMPLITUDE, rotate};
use crate::wording::SAMPLE_RATE;
use crate::{Error, Result};

const LISTENING_SECONDS: f64 = 1.0;
const TIMED_BURSTS: usize = 12;
/// No host should need longer than this to hand a burst over.
const AMPLE_LEAD_SECONDS: f64 = 0.08;
const LEADS_MS: [f64; 14] = [
    64.0, 48.0, 32.0, 24.0, 20.0, 16.0, 13.0, 10.0, 8.0, 6.0, 4.0, 3.0, 2.0, 1.0,
];
const TRIALS_A_LEAD: i64 = 8;
/// A few trials on an idle host miss its worst delays.
const TURNAROUND_MARGIN: f64 = 1.5;
const LEAKAGE_SAMPLES: usize = 8192;
/// Above this the carrier is as strong as a subcarrier.
const WORST_LEAKAGE_DBC: f64 = -17.0;
/// What the receiver tolerates between devices, as a share of the sample rate.
const WORST_OFFSET_CYCLES: f64 = 4e-5;

struct Bench {
    unit: Unit,
    receiver: ArrayReceiver,
    sender: Sender,
    rate_hz: f64,
}

/// Tests the radio that transmits, on its first receive channel. Tells that radio's number with each check.
pub fn run(
    setup: &Setup,
    rate_hz: f64,
    report: &mut impl FnMut(usize, Check) -> Result<()>,
) -> Result<()> {
    let (index, setup) = setup.transmitting_radio()?;
    let rig = Rig::open(setup, rate_hz, Role::Device)?;
    let (receiver, sender) = rig.start()?;
    let mut bench = Bench {
        unit: rig.units[0].clone(),
        receiver,
        sender,
        rate_hz,
    };
    let mut report =
        |subject: &str, outcome: Result<String>| report(index, Check::new(subject, outcome));

    let offsets = bench.listen()?;
    let noise = noise_power(&bench.latest(LEAKAGE_SAMPLES)?);
    report("noise", Ok(format!("{:.1} dBFS", decibels(noise))))?;
    report("oscillator", Ok(bench.describe_oscillator(&offsets)))?;
    let Some(latency_samples) = bench.measure_latency()? else {
        let advice = "the radio cannot hear itself, so nothing more can be measured: raise the gains, or join its \
                      transmit port to its receive port through 30 dB or more";
        return report("hears itself", Err(Error::failure(advice)));
    };
    let lead = bench.samples_in(AMPLE_LEAD_SECONDS);
    let verdicts = (0..TIMED_BURSTS)
        .map(|_| bench.trial(lead))
        .collect::<Result<Vec<_>>>()?;
    let echoes: Vec<[Echo; 2]> = verdicts
        .iter()
        .filter_map(|verdict| Some([verdict.echoes[0]?, verdict.echoes[1]?]))
        .collect();
    report("timed bursts", describe_timing(&verdicts))?;
    let Some(&[echo, _]) = echoes.first() else {
        return Ok(());
    };
    let echo_power = echo.gain.norm_sqr() * AMPLITUDE * AMPLITUDE;
    report("hears itself", Ok(describe_echo(echo, echo_power, noise)))?;
    report("latency", Ok(bench.describe_latency(latency_samples)))?;
    report("drift", bench.describe_drift(&echoes))?;
    report("turnaround", bench.shortest_turnaround()?)?;
    report("leakage", bench.leakage(echo_power, noise)?)
}

fn decibels(power: f32) -> f64 {
    db_from_power(power.into())
}

fn describe_timing(verdicts: &[Verdict]) -> Result<String> {
    let on_time = verdicts
        .iter()
        .filter(|verdict| is_on_time(verdict))
        .count();
    let count = format!("{on_time} of {} left whole and on time", verdicts.len());
    if on_time == verdicts.len() {
        return Ok(count);
    }
    let fates: Vec<Fate> = verdicts.iter().map(|verdict| verdict.fate).collect();
    Err(Error::failure(format!(
        "only {count} ({fates:?}): check the host's load and the USB or network link"
    )))
}

fn is_on_time(verdict: &Verdict) -> bool {
    verdict.fate == Fate::Sent && verdict.echoes.iter().all(Option::is_some)
}

fn describe_echo(echo: Echo, power: f32, noise: f32) -> String {
    // Peaks lie about 12 dB above the mean.
    let advice = if decibels(power) > -12.0 {
        "; it clips, so lower the receive gain for a true leakage"
    } else {
        ""
    };
    let level_db = decibels(power);
    let share = 100.0 * echo.share;
    format!(
        "at {level_db:.1} dBFS, {:.0} dB above the noise; one path explains {share:.0}%{advice}",
        decibels(power / noise)
    )
}

/// The slope of the straight line through `points`.
fn slope(points: &[(f64, f64)]) -> f64 {
    let centre = points.iter().map(|point| point.0).sum::<f64>() / points.len() as f64;
    let spread: f64 = points.iter().map(|(x, _)| (x - centre).powi(2)).sum();
    points.iter().map(|(x, y)| (x - centre) * y).sum::<f64>() / spread
}

impl Bench {
    fn samples_in(&self, seconds: f64) -> i64 {
        self.sender.timeline().samples_in(seconds)
    }

    fn heard_until(&self) -> i64 {
        self.sender.history().end()
    }

    fn step(&mut self) -> Result<(Chunk, Option<Verdict>)> {
        let chunk = self
            .receiver
            .next_chunk(|_| false)
            .unwrap_or_else(|| Ok(Chunk::default()))?;
        if let Some(reason) = &chunk.gap_reason {
            tracing::warn!("{reason}");
        }
        let verdict = self.sender.hear(&chunk, 1)?.pop();
        Ok((chunk, verdict))
    }

    fn wait_until(&mut self, sample: i64) -> Result<()> {
        while self.heard_until() < sample {
            self.step()?;
        }
        Ok(())
    }

    /// The next stretch of `count` samples that has no gap.
    fn latest(&mut self, count: usize) -> Result<Vec<Complex32>> {
        self.stretch(self.heard_until(), count)
    }

    fn stretch(&mut self, mut start: i64, count: usize) -> Result<Vec<Complex32>> {
        for _ in 0..TRIALS_A_LEAD {
            self.wait_until(start + count as i64)?;
            if self.sender.history().holds(start, count) {
                return Ok(self.sender.history().slice(start, count).into_owned());
            }
            start = self.heard_until();
        }
        Err(self.unit.error(format!(
            "it keeps dropping samples: lower {SAMPLE_RATE}, or check its USB or network link"
        )))
    }

    /// The time and the carrier offset of each beacon that is on the air.
    fn listen(&mut self) -> Result<Vec<(f64, f64)>> {
        let mut sync = BeaconSync::new(self.sender.timeline().frequency_hz / self.rate_hz);
        let mut offsets = Vec::new();
        while self.heard_until() < self.samples_in(LISTENING_SECONDS) {
            let beacons = sync
                .process_all(vec![self.step()?.0])?
                .into_iter()
                .flatten();
            offsets.extend(beacons.map(|beacon| {
                (
                    beacon.lock.start_sample / self.rate_hz,
                    beacon.lock.cfo_cycles * self.rate_hz,
                )
            }));
        }
        Ok(offsets)
    }

    fn describe_oscillator(&self, offsets: &[(f64, f64)]) -> String {
        if offsets.len() < 3 {
            return "a radio cannot measure its own: repeat this beside a running server".into();
        }
        let mean_hz = offsets.iter().map(|offset| offset.1).sum::<f64>() / offsets.len() as f64;
        let ppm = -1e6 * mean_hz / self.sender.timeline().frequency_hz;
        let count = offsets.len();
        format!(
            "{ppm:+.2} ppm against {count} beacons, drifting {:+.0} Hz/s; the test may spoil that server's rounds",
            -slope(offsets)
        )
    }

    fn measure_latency(&mut self) -> Result<Option<i64>> {
        while self.sender.needs_probe() {
            let now = self.heard_until();
            self.sender.probe(
                now..now + 2 * self.samples_in(AMPLE_LEAD_SECONDS) + 4 * PROBE_SAMPLES as i64,
            )?;
            loop {
                match self.step() {
                    Err(_) if !self.sender.needs_probe() => return Ok(None),
                    step => drop(step?),
                }
                if self.sender.is_idle() {
                    break;
                }
            }
        }
        Ok(self.sender.latency_samples())
    }

    fn describe_latency(&self, samples: i64) -> String {
        let microseconds = 1e6 * samples as f64 / self.rate_hz;
        let note = if self.sender.is_counted() {
            "; without timestamps it differs at every start"
        } else {
            ""
        };
        format!("{samples} samples, or {microseconds:.0} µs, from transmit to receive{note}")
    }

    /// Sends a burst `lead` samples after the latest that has been heard.
    fn trial(&mut self, lead: i64) -> Result<Verdict> {
        self.measure_latency()?;
        let samples = self.sender.noise(2 * PROBE_SAMPLES);
        let start = self.heard_until() + lead;
        self.sender.send(start, &samples, 0, true)?;
        loop {
            if let (_, Some(verdict)) = self.step()? {
                // The radio may have padded the burst.
                return self
                    .wait_until(start + 4 * PROBE_SAMPLES as i64)
                    .map(|()| verdict);
            }
        }
    }

    /// How the echo moves: in time from burst to burst, and in phase within a burst.
    fn describe_drift(&self, echoes: &[[Echo; 2]]) -> Result<String> {
        let positions = || echoes.iter().map(|[head, _]| head.position);
        let wander = positions().fold(f32::MIN, f32::max) - positions().fold(f32::MAX, f32::min);
        let turn: Complex32 = echoes
            .iter()
            .map(|[head, tail]| tail.gain * head.gain.conj())
            .sum();
        let offset_cycles =
            f64::from(turn.arg() / TAU) / self.sender.mark_spacing(2 * PROBE_SAMPLES) as f64;
        let found = format!(
            "its timing moves by {wander:.2} samples over {} bursts, and it sends {:+.1} Hz from where it listens",
            echoes.len(),
            offset_cycles * self.rate_hz
        );
        if offset_cycles.abs() <= WORST_OFFSET_CYCLES {
            return Ok(found);
        }
        Err(Error::failure(format!(
            "{found}: the driver misreports its tuning; try a rounder frequency"
        )))
    }

    fn shortest_turnaround(&mut self) -> Result<Result<String>> {
        let mut shortest_ms = None;
        'leads: for lead_ms in LEADS_MS {
            for trial in 0..TRIALS_A_LEAD {
                // Samples come in lumps, and a beacon can end anywhere in one.
                self.wait_until(self.heard_until() + 701 * trial)?;
                if !is_on_time(&self.trial(self.samples_in(lead_ms / 1e3))?) {
                    break 'leads;
                }
            }
            shortest_ms = Some(lead_ms);
        }
        let Some(lead_ms) = shortest_ms else {
            return Ok(Err(Error::failure(format!(
                "bursts are late even {} ms ahead: check the host's load",
                LEADS_MS[0]
            ))));
        };
        let hearing_ms =
            1e3 * (BEACON_SAMPLES + self.receiver.chunk_samples()) as f64 / self.rate_hz;
        // A counted stream's lead is its queue, which no delay of the host adds to.
        let margin_ms = if self.sender.is_counted() {
            0.0
        } else {
            (TURNAROUND_MARGIN - 1.0) * lead_ms + self.read_ms()
        };
        let safe_ms = (hearing_ms + lead_ms + margin_ms).ceil();
        Ok(Ok(format!(
            "bursts leave on time from {lead_ms} ms ahead; turnaround_ms = {safe_ms} is the shortest that is safe"
        )))
    }

    fn read_ms(&self) -> f64 {
        1e3 * self.receiver.read_samples() as f64 / self.rate_hz
    }

    /// Listens beside the carrier, where it is not mistaken for the receiver's own DC offset.
    fn leakage(&mut self, burst_power: f32, noise: f32) -> Result<Result<String>> {
        let carrier_hz = self.unit.frequency_hz(Direction::Tx)?;
        self.unit.tune_receiver(carrier_hz - self.rate_hz / 8.0)?;
        let cycles = (carrier_hz - self.unit.frequency_hz(Direction::Rx)?) / self.rate_hz;
        let lead = self.samples_in(AMPLE_LEAD_SECONDS);
        let idle = self.stretch(self.heard_until() + lead, LEAKAGE_SAMPLES)?;
        let start = self.heard_until() + lead;
        self.sender
            .send(start, &[Complex32::ZERO; LEAKAGE_SAMPLES], 0, false)?;
        let sending = self.stretch(start, LEAKAGE_SAMPLES)?;
        let [idle_dbc, sending_dbc] = [idle, sending].map(|mut samples| {
            rotate(&mut samples, 1, 0.0, -cycles);
            decibels(
                mean_power(&[samples.iter().sum::<Complex32>() / LEAKAGE_SAMPLES as f32])
                    / burst_power,
            )
        });
        let limit_dbc = decibels(10.0 * noise / LEAKAGE_SAMPLES as f32 / burst_power);
        let level = |dbc: f64| {
            if dbc > limit_dbc {
                format!("{dbc:.0} dBc")
            } else {
                format!("below {limit_dbc:.0} dBc")
            }
        };
        let found = format!(
            "the carrier is {} in a burst, and {} between bursts",
            level(sending_dbc),
            level(idle_dbc)
        );
        if sending_dbc.max(idle_dbc) <= WORST_LEAKAGE_DBC.max(limit_dbc) {
            return Ok(Ok(found));
        }
        Ok(Err(Error::failure(format!(
            "{found}: {}",
            self.unit.driver.leakage_remedy()
        ))))
    }
}

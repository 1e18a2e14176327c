//! Measures each round's uplink on a server's radios, for their gains and for the user.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::mpsc;

use super::gain::ReceiveGain;
use super::levels::LevelMeter;
use super::link_advice::{Hearing, News};
use super::unit::Unit;
use crate::dsp::stream::Chunk;
use crate::{Result, Round, Status};

/// The user hears of poor levels after so many rounds in a row. Devices may sit out the first while they probe.
const POOR_ROUNDS: usize = 3;

/// How the array receives one round. It is told when the round is announced, and again when it is over.
pub struct Reception {
    round: u32,
    /// On the radio that heard most. Absent at first, and if samples were lost.
    hearing: Option<Hearing>,
    /// Of the radios whose gain is automatic.
    gains_db: Vec<f32>,
}

struct Radio {
    gain: ReceiveGain,
    antennas: Range<usize>,
    meter: LevelMeter,
}

pub struct ArrayGains {
    radios: Vec<Radio>,
    antennas: usize,
    tx_headroom_db: f64,
    has_gap: bool,
    /// Whether a gain is automatic, and no round has yet shown that it is right.
    is_on_trial: bool,
    receptions: mpsc::Sender<Reception>,
}

impl ArrayGains {
    pub fn new(units: &[Unit], receptions: mpsc::Sender<Reception>) -> Result<Self> {
        let mut radios = Vec::new();
        let mut antennas = 0;
        for (unit, rx) in units
            .iter()
            .filter_map(|unit| Some((unit, unit.setup.rx.as_ref()?)))
        {
            let first = antennas;
            antennas += rx.channels().len();
            radios.push(Radio {
                gain: ReceiveGain::of(unit)?,
                antennas: first..antennas,
                meter: LevelMeter::default(),
            });
        }
        Ok(Self {
            is_on_trial: radios.iter().any(|radio| radio.gain.auto_db().is_some()),
            radios,
            antennas,
            tx_headroom_db: units
                .iter()
                .find_map(Unit::transmit_headroom_db)
                .unwrap_or(f64::INFINITY),
            has_gap: false,
            receptions,
        })
    }

    /// Takes in a chunk of the round in the air. The server's own beacon may be as strong as it likes.
    pub fn measure(&mut self, chunk: &Chunk, is_uplink: bool) {
        self.has_gap |= chunk.gap_reason.is_some();
        for Radio {
            meter, antennas, ..
        } in &mut self.radios
        {
            meter.add(&chunk.samples, self.antennas, antennas.clone(), is_uplink);
        }
    }

    pub fn close(&mut self, round: u32) {
        let has_gap = std::mem::take(&mut self.has_gap);
        let mut hearings = Vec::new();
        for Radio { gain, meter, .. } in &mut self.radios {
            if let Some(levels) = meter.take().filter(|_| !has_gap) {
                gain.observe(levels);
                hearings.push(Hearing::new(levels, gain, self.tx_headroom_db));
                self.is_on_trial = false;
            }
        }
        let rise_db = |own: &Hearing| own.levels.loudest_dbfs - own.levels.noise_dbfs;
        let loudest = hearings
            .into_iter()
            .max_by(|a, b| rise_db(a).total_cmp(&rise_db(b)));
        self.tell(round, loudest);
    }

    pub fn open(&self, round: u32) {
        self.tell(round, None);
    }

    fn tell(&self, round: u32, hearing: Option<Hearing>) {
        let gains_db = self.radios.iter().filter_map(|radio| radio.gain.auto_db());
        let gains_db = gains_db.map(|gain_db| gain_db as f32).collect();
        // Beacons that are sent alone have nobody to tell.
        let _ = self.receptions.send(Reception {
            round,
            hearing,
            gains_db,
        });
    }

    /// Whether the next round has to wait until none is in the air, since a gain may change before it.
    pub fn may_change(&self) -> bool {
        self.is_on_trial || self.radios.iter().any(|radio| radio.gain.wants_change())
    }

    /// Sets the gains that are wanted, and tells how far the first antenna's moved.
    pub fn apply(&mut self) -> Result<f64> {
        self.is_on_trial = self.may_change();
        let changes = self.radios.iter_mut().map(|radio| radio.gain.apply());
        Ok(changes.collect::<Result<Vec<_>>>()?[0])
    }
}

/// Joins each round with its reception, on its way to the user.
pub struct ReceptionLog {
    receptions: mpsc::Receiver<Reception>,
    /// Of rounds that are yet to come out.
    held: BTreeMap<u32, Reception>,
    poor_rounds: usize,
    news: News,
    /// Whether the rounds are a model's polls, which devices leave unanswered while they train.
    has_polls: bool,
    has_heard_anyone: bool,
}

impl ReceptionLog {
    pub fn new(receptions: mpsc::Receiver<Reception>, has_polls: bool) -> Self {
        Self {
            receptions,
            held: BTreeMap::new(),
            poor_rounds: 0,
            news: News::default(),
            has_polls,
            has_heard_anyone: false,
        }
    }

    pub fn annotate(&mut self, round: &mut Round) {
        let fresh = self.receptions.try_iter();
        self.held.extend(fresh.map(|own| (own.round, own)));
        let to_come = self.held.split_off(&(round.round + 1));
        let so_far = std::mem::replace(&mut self.held, to_come);
        if let Some(own) = so_far.get(&round.round) {
            round.rx_gain_db.clone_from(&own.gains_db);
        }
        self.has_heard_anyone |= round.status != Status::Lost;
        if round.status == Status::Lost && self.has_polls && self.has_heard_anyone {
            return;
        }
        // A quick receiver gives a round out before it is over, so the latest levels may be of the round before.
        let Some(hearing) = so_far.values().rev().find_map(|own| own.hearing) else {
            return;
        };
        let Some(remedy) = remedy(hearing, round.status) else {
            self.poor_rounds = 0;
            return;
        };
        self.poor_rounds += 1;
        if self.poor_rounds >= POOR_ROUNDS && self.news.is_new(hearing.levels) {
            tracing::warn!("where the frames are due, {}: {remedy}", hearing.describe());
        }
    }
}

/// `None` for a round that has an answer and good levels.
fn remedy(hearing: Hearing, status: Status) -> Option<String> {
    let is_lost = status == Status::Lost;
    match hearing.remedy("the devices'") {
        Some(remedy) if is_lost && hearing.levels.snr_db.is_none() => Some(format!(
            "if the devices report their rows as sent, {remedy}; if they say `no beacon`, do as they advise"
        )),
        None if is_lost => Some(
            "that is strong enough, so it is another transmitter, or the devices' frames are mistimed".into(),
        ),
        remedy => remedy,
    }
}

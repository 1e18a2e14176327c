//! Measures what a device hears, for its receive gain and for the user.

use super::Sender;
use super::gain::ReceiveGain;
use super::levels::{LevelMeter, Levels};
use super::link_advice::{Hearing, News};
use super::power::BeaconMeter;
use super::unit::Unit;
use crate::Result;
use crate::dsp::stream::Chunk;
use crate::wording::SAMPLE_RATE;

/// Silence after which the user is told that there is no beacon. Each second is measured by itself, and the
/// median is told, so that one event, such as another radio's start, does not pass for the server.
const LONELY_SECONDS: usize = 5;
/// Until the first beacon, an automatic gain follows whatever is heard in this time.
const SEARCH_SECONDS: f64 = 0.05;
/// Samples from before a change of gain may go on coming for this long.
const SETTLING_SECONDS: f64 = 0.01;

pub struct BeaconWatch {
    gain: ReceiveGain,
    tx_headroom_db: f64,
    beacon_meter: BeaconMeter,
    /// Since the last beacon, change of gain or word to the user.
    silence: Stretch,
    silent_seconds: Vec<Levels>,
    /// Absent once a beacon has been heard.
    search: Option<Stretch>,
    news: News,
    /// The first sample that is sure to have the present gain.
    settled_at: i64,
}

#[derive(Default)]
struct Stretch {
    start: i64,
    meter: LevelMeter,
}

impl Stretch {
    fn starting_at(start: i64) -> Self {
        let meter = LevelMeter::default();
        Self { start, meter }
    }

    /// Takes in a chunk, and gives the levels and starts again once it has `samples` of them.
    fn add(&mut self, chunk: &Chunk, samples: i64) -> Option<Levels> {
        if chunk.start >= self.start {
            self.meter.add(&chunk.samples, 1, 0..1, true);
        }
        if chunk.start < self.start + samples {
            return None;
        }
        self.start = chunk.start;
        self.meter.take()
    }
}

impl BeaconWatch {
    pub fn new(unit: &Unit) -> Result<Self> {
        let gain = ReceiveGain::of(unit)?;
        Ok(Self {
            tx_headroom_db: unit.transmit_headroom_db().unwrap_or(f64::INFINITY),
            search: gain.auto_db().map(|_| Stretch::default()),
            gain,
            beacon_meter: BeaconMeter::default(),
            silence: Stretch::default(),
            silent_seconds: Vec::new(),
            news: News::default(),
            settled_at: 0,
        })
    }

    /// The receive gain, where it is automatic.
    pub fn gain_db(&self) -> Option<f32> {
        self.gain.auto_db().map(|gain_db| gain_db as f32)
    }

    pub fn listen(&mut self, chunk: &Chunk, sender: &mut Sender) -> Result<()> {
        // The radio would take its own burst for a signal.
        if !sender.is_idle() {
            return Ok(());
        }
        let timeline = sender.timeline().clone();
        let second = self.silence.add(chunk, timeline.samples_in(1.0));
        self.silent_seconds.extend(second);
        if let Some(levels) = self.take_median_second()
            && self.news.is_new(levels)
        {
            let hearing = Hearing::new(levels, &self.gain, self.tx_headroom_db);
            let remedy = match (hearing.remedy("the server's"), levels.snr_db) {
                (Some(remedy), Some(_)) => remedy,
                (Some(remedy), None) => {
                    format!("if the server is sending on this frequency, {remedy}")
                }
                (None, _) => format!(
                    "that is strong enough, so if it is the server, check that the frequency and {SAMPLE_RATE} are the same"
                ),
            };
            tracing::warn!(
                "no beacon for {LONELY_SECONDS} s, so staying silent; {}: {remedy}",
                hearing.describe()
            );
        }
        let search = self.search.as_mut();
        if let Some(levels) =
            search.and_then(|own| own.add(chunk, timeline.samples_in(SEARCH_SECONDS)))
        {
            self.gain.observe(levels);
            self.apply(sender)?;
        }
        Ok(())
    }

    fn take_median_second(&mut self) -> Option<Levels> {
        let seconds = &mut self.silent_seconds;
        let mut seconds = (seconds.len() == LONELY_SECONDS).then(|| std::mem::take(seconds))?;
        seconds.sort_by(|a, b| a.loudest_dbfs.total_cmp(&b.loudest_dbfs));
        Some(seconds[LONELY_SECONDS / 2])
    }

    fn end_silence(&mut self, sample: i64) {
        self.silence = Stretch::starting_at(sample);
        self.silent_seconds.clear();
    }

    /// A long downlink is no silence.
    pub fn on_packet(&mut self, end: i64) {
        self.end_silence(end);
    }

    /// Measures the beacon at `start`, and gives its SNR per subcarrier.
    pub fn on_beacon(&mut self, start: i64, sender: &Sender) -> Option<f32> {
        self.end_silence(start);
        self.search = None;
        let measured =
            (start >= self.settled_at).then(|| self.beacon_meter.measure(sender.history(), start));
        let (levels, snr_db) = measured.flatten()?;
        self.gain.observe(levels);
        let hearing = Hearing::new(levels, &self.gain, self.tx_headroom_db);
        if !self.gain.wants_change()
            && let Some(remedy) = hearing.remedy("the server's")
            && self.news.is_new(levels)
        {
            tracing::warn!("the beacon is {snr_db:.0} dB above the noise: {remedy}");
        }
        Some(snr_db)
    }

    /// Sets the gain that the last beacon called for, unless a burst that is being listened for would seem to have a hole.
    pub fn apply(&mut self, sender: &mut Sender) -> Result<()> {
        if self.gain.wants_change() && sender.has_time_for_a_gain(None) {
            sender.follow_receive_gain(self.gain.apply()?);
            let timeline = sender.timeline();
            self.settled_at = timeline.now() + timeline.samples_in(SETTLING_SECONDS);
            self.beacon_meter = BeaconMeter::default();
            self.end_silence(self.settled_at);
            self.search
                .iter_mut()
                .for_each(|own| *own = Stretch::starting_at(self.settled_at));
        }
        Ok(())
    }
}

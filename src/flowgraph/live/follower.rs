//! The radio side of a device: it follows the beacons, and sends on time whatever its cargo has for each.

use std::collections::VecDeque;
use std::path::Path;

use futuresdr::prelude::{Flowgraph, connect};

use super::lag::{self, CatchUp};
use crate::dsp::stage::Stage;
use crate::dsp::stream::Chunk;
use crate::flowgraph::runtime::run::{Running, Stop};
use crate::flowgraph::runtime::sink::Sink;
use crate::flowgraph::runtime::stage_block::StageBlock;
use crate::flowgraph::transmit::Delivery;
use crate::radio::beacon_watch::BeaconWatch;
use crate::radio::power::{Backoff, PowerControl};
use crate::radio::setup::Setup;
use crate::radio::unit::Role;
use crate::radio::{Fate, Rig, Sender};
use crate::receiver::downlink::receiver::DownlinkReceiver;
use crate::receiver::sync::beacon::BeaconSync;
use crate::receiver::sync::networks::Follow;
use crate::waveform::beacon::{BEACON_SAMPLES, Grant};
use crate::waveform::device::{Device, Transmission};
use crate::waveform::format::Header;
use crate::waveform::packet::Packet;
use crate::waveform::preamble::PREAMBLE_SAMPLES;
use crate::{Result, Settings};

/// What a device has to send: rows of values, or the pieces of an update.
pub trait Cargo: Send + 'static {
    /// Sees each beacon once, and tells whether it is of the kind that this cargo answers.
    fn on_beacon(&mut self, header: &Header) -> bool;

    /// Whether it is worth measuring the radio's latency.
    fn has_one(&mut self) -> bool;

    /// The frame for this grant, if there is one. It completes `delivery`, or takes it away if the frame is not to be
    /// reported. It also reports what has missed its round.
    fn frame(
        &mut self,
        grant: &Grant,
        device: &mut Device,
        delivery: &mut Option<Delivery>,
        missed: &mut Vec<Delivery>,
    ) -> Result<Option<Transmission>>;

    /// For work that can wait until the frame, which has a deadline, has been handed to the radio.
    fn after_sending(&mut self) {}

    fn hears_downlink(&self) -> bool;

    fn on_packet(&mut self, packet: Packet);

    /// Asked after each stretch of `silence_s` in which none of the device's frames is in the air.
    fn is_over(&mut self, silence_s: f64) -> bool;
}

/// Opens the radio, and gives what became of each frame.
pub fn start(
    settings: Settings,
    setup: &Path,
    cargo: impl Cargo,
    stop: Stop,
) -> Result<Running<Delivery>> {
    let settings = settings.checked()?;
    let setup = Setup::load(setup)?.for_device()?;
    let rig = Rig::open(setup, settings.sample_rate, Role::Device)?;
    let power_control = rig
        .setup
        .full_power_snr_db()
        .map(|snr_db| PowerControl::new(rig.units[0].clone(), snr_db))
        .transpose()?;
    let watch = BeaconWatch::new(&rig.units[0])?;
    let (receiver, sender) = rig.start()?;
    let timeline = receiver.timeline();
    let carrier_cycles = timeline.frequency_hz / timeline.rate_hz;
    let done = Stop::default();
    let follower = Follower {
        sync: BeaconSync::following(Follow::named(settings.network), carrier_cycles),
        downlink: cargo
            .hears_downlink()
            .then(|| DownlinkReceiver::new(carrier_cycles)),
        // Devices that share a config share its seed, and with equal values would then send as one.
        device: settings.device(rand::random()),
        sender,
        watch,
        catch_up: CatchUp::default(),
        power_control,
        cargo,
        waiting: None,
        in_the_air: VecDeque::new(),
        stop: stop.clone(),
        done: done.clone(),
    };
    let stopping = stop.clone();
    let radio = lag::reader(receiver, move |_| {
        stopping.is_requested() || done.is_requested()
    });
    let mut flowgraph = Flowgraph::new();
    let follower = StageBlock::of(follower);
    let (sink, deliveries) = Sink::new();
    connect!(flowgraph, radio > follower > sink);
    Running::start(flowgraph, deliveries, stop)
}

/// A whole device is one stage, since what it sends comes back in what it hears.
struct Follower<C> {
    sync: BeaconSync,
    downlink: Option<DownlinkReceiver>,
    device: Device,
    sender: Sender,
    watch: BeaconWatch,
    catch_up: CatchUp,
    power_control: Option<PowerControl>,
    cargo: C,
    /// A grant that waits until the latency has been measured or checked, and its beacon's SNR.
    waiting: Option<(Grant, Option<f32>)>,
    /// `None` for a frame that only says that there is nothing to send.
    in_the_air: VecDeque<Option<Delivery>>,
    stop: Stop,
    /// Requested once the cargo is over, and every frame has been reported.
    done: Stop,
}

impl<C: Cargo> Follower<C> {
    fn on_beacon(&mut self, grant: Grant, output: &mut Vec<Delivery>) -> Result<()> {
        let uplink_start = grant.lock.start_sample as i64;
        let beacon_start = (grant.lock.start_sample
            - grant.header.turnaround_samples as f64 * grant.lock.clock_ratio)
            as i64;
        let heard_until = self.sender.history().end();
        if self
            .catch_up
            .now(self.sender.timeline(), heard_until)
            .is_none()
        {
            return Ok(());
        }
        let snr_db = self.watch.on_beacon(beacon_start, &self.sender);
        if !self.cargo.on_beacon(&grant.header) {
            return self.watch.apply(&mut self.sender);
        }
        match (self.sender.is_idle(), self.sender.needs_probe()) {
            (true, false) => return self.answer(grant, snr_db, output),
            (true, true) if self.cargo.has_one() => {
                self.prepare_to_probe()?;
                self.sender
                    .probe(beacon_start + BEACON_SAMPLES as i64..uplink_start)?;
            }
            (true, true) => self.watch.apply(&mut self.sender)?,
            (false, _) => {}
        }
        self.waiting = Some((grant, snr_db));
        Ok(())
    }

    /// After a wait, a round is sat out rather than entered in a hurry.
    fn is_within_reach(&self, grant: &Grant) -> bool {
        let spare = if self.sender.is_counted() {
            0
        } else {
            grant.header.turnaround_samples as i64 / 4
        };
        !self.sender.needs_probe()
            && self.sender.earliest_start() + spare < grant.lock.start_sample as i64
    }

    fn backoff(&self, will_act: bool) -> Backoff {
        self.power_control
            .as_ref()
            .map(|control| control.backoff(will_act))
            .unwrap_or_default()
    }

    /// The transmit gain is set only if there `has_time` before the burst, and the receive gain if there still is.
    fn set_gains(&mut self, has_time: bool) -> Result<()> {
        if let Some(control) = self.power_control.as_mut().filter(|_| has_time) {
            control.apply()?;
        }
        self.watch.apply(&mut self.sender)
    }

    /// A probe has no deadline, and goes at full power so as to be heard.
    fn prepare_to_probe(&mut self) -> Result<()> {
        self.power_control
            .iter_mut()
            .for_each(|control| control.follow(f32::NEG_INFINITY));
        self.sender.power_scale = 1.0;
        self.set_gains(true)
    }

    fn answer(
        &mut self,
        grant: Grant,
        beacon_snr_db: Option<f32>,
        output: &mut Vec<Delivery>,
    ) -> Result<()> {
        let header = grant.header;
        if let Some((control, snr_db)) = self.power_control.as_mut().zip(beacon_snr_db) {
            control.follow(snr_db);
        }
        let mut delivery = Some(Delivery {
            row: 0,
            round: header.round,
            status: Fate::Missed,
            levels: header.format.codebook.levels,
            offset_hz: (grant.lock.cfo_cycles * self.sender.timeline().rate_hz) as f32,
            clamped: 0,
            beacon_snr_db,
            backoff_db: self.backoff(true).total_db() as f32,
            rx_gain_db: self.watch.gain_db(),
        });
        let Some(mut frame) = self
            .cargo
            .frame(&grant, &mut self.device, &mut delivery, output)?
        else {
            return self.set_gains(true);
        };
        // A gain's call may wait on the driver, so the burst is handed over first.
        let has_time = self.sender.has_time_for_a_gain(Some(frame.start_sample));
        let backoff = self.backoff(has_time);
        self.sender.power_scale = backoff.gain_power_scale();
        frame
            .samples
            .iter_mut()
            .for_each(|sample| *sample *= backoff.samples_scale());
        self.in_the_air.push_back(delivery.map(|own| Delivery {
            backoff_db: backoff.total_db() as f32,
            ..own
        }));
        self.sender.send(
            frame.start_sample,
            &frame.samples,
            PREAMBLE_SAMPLES,
            header.format.training_symbols > 0,
        )?;
        self.set_gains(has_time)?;
        self.cargo.after_sending();
        Ok(())
    }

    fn report(&mut self, fates: impl IntoIterator<Item = Fate>, output: &mut Vec<Delivery>) {
        for status in fates {
            output.extend(
                self.in_the_air
                    .pop_front()
                    .flatten()
                    .map(|delivery| Delivery { status, ..delivery }),
            );
        }
    }
}

impl<C: Cargo> Stage for Follower<C> {
    type Input = Chunk;
    type Output = Delivery;

    fn process(&mut self, chunk: Chunk, output: &mut Vec<Delivery>) -> Result<()> {
        let Some(chunk) = self.catch_up.admit(chunk) else {
            return Ok(());
        };
        // Not before samples come, since people start the server when they read this.
        if self.sender.history().is_empty() {
            tracing::info!(
                "listening for the beacon at {} Hz",
                self.sender.timeline().frequency_hz
            );
        }
        let verdicts = self.sender.hear(&chunk, 1)?;
        self.report(verdicts.iter().map(|verdict| verdict.fate), output);
        self.watch.listen(&chunk, &mut self.sender)?;
        let seconds = chunk.samples.len() as f64 / self.sender.timeline().rate_hz;
        if let Some(downlink) = &mut self.downlink {
            for packet in downlink.listen(Chunk::new(chunk.start, chunk.samples.clone())) {
                self.watch.on_packet(chunk.start);
                self.cargo.on_packet(packet);
            }
        }
        let beacon = self.sync.listen(chunk);
        if self.stop.is_requested() {
            return Ok(());
        }
        if let Some((grant, snr_db)) = self.waiting.take_if(|_| self.sender.is_idle())
            && self.is_within_reach(&grant)
        {
            self.answer(grant, snr_db, output)?;
        }
        beacon.map_or(Ok(()), |grant| self.on_beacon(grant, output))?;
        if self.in_the_air.is_empty() && self.cargo.is_over(seconds) {
            self.done.request();
        }
        Ok(())
    }

    fn finish(&mut self, output: &mut Vec<Delivery>) -> Result<()> {
        let fates = self.sender.finish();
        self.report(fates, output);
        Ok(())
    }
}

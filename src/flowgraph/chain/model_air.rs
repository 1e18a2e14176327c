//! Simulated devices and air, sample by sample, for a server that trains a model.

use rand::RngExt;

use super::decoder;
use crate::air::description::Scene;
use crate::air::downlink::Downlink;
use crate::air::purpose::Purpose;
use crate::air::uplink::UplinkAir;
use crate::dsp::stage::Stage;
use crate::dsp::threads::map_in_parallel;
use crate::learning::coordinator::Medium;
use crate::learning::participant::Participant;
use crate::learning::tensors::Model;
use crate::receiver::downlink::receiver::DownlinkReceiver;
use crate::receiver::report::replies::Replies;
use crate::receiver::report::sequence::RoundSequence;
use crate::receiver::sync::beacon::BeaconSync;
use crate::receiver::sync::networks::Follow;
use crate::receiver::sync::uplink::UplinkSync;
use crate::waveform::beacon::{BeaconModulator, GUARD_SAMPLES, Grant, MIN_TURNAROUND, Slot};
use crate::waveform::device::{Contribution, Device};
use crate::waveform::downlink;
use crate::waveform::format::{Alphabet, Format, Header};
use crate::waveform::ofdm::OfdmModulator;
use crate::waveform::packet::Packet;
use crate::{Error, Result, Round, Settings, Stop};

/// A device, and the update that it has for this round.
pub struct Member<'a> {
    pub participant: &'a mut Participant,
    pub update: Option<(&'a Model, f32)>,
}

/// How far the simulated run has got.
#[derive(Default)]
pub struct AirClock {
    /// Each frame, up or down, has a draw of the air to itself, as a round of a simulation has.
    frames: u32,
    sample: i64,
}

pub struct ModelAir<'a> {
    pub settings: &'a Settings,
    pub scene: Scene,
    pub members: Vec<Member<'a>>,
    pub clock: &'a mut AirClock,
    pub stop: &'a Stop,
}

impl AirClock {
    /// The next frame's number and start.
    fn take(&mut self, samples: impl FnOnce(u32) -> usize) -> (u32, i64) {
        let taken = (self.frames, self.sample);
        self.sample += samples(self.frames) as i64;
        self.frames = self.frames.wrapping_add(1);
        taken
    }

    fn slot_for(&mut self, format: Format) -> Slot {
        let slot = |round: u32, start_sample: i64| Slot {
            header: Header {
                round,
                format,
                turnaround_samples: MIN_TURNAROUND,
            },
            start_sample,
        };
        let (round, start_sample) = self.take(|round| slot(round, 0).end_sample() as usize);
        slot(round, start_sample)
    }
}

fn check(stop: &Stop) -> Result<()> {
    if stop.is_requested() {
        Err(Error::failure("the round was interrupted"))
    } else {
        Ok(())
    }
}

fn carrier_cycles(scene: &Scene) -> f64 {
    scene.air.carrier_hz / scene.sample_rate_hz
}

impl ModelAir<'_> {
    /// What each device makes of the slot's beacon.
    fn grants(&self, slot: Slot) -> Result<Vec<Option<Grant>>> {
        let beacon = BeaconModulator::default().beacon(slot);
        let hear = |device: usize| {
            let scene = self.scene.clone();
            let mut listener =
                Downlink { scene, device }.then(BeaconSync::new(carrier_cycles(&self.scene)));
            Ok(listener.process_all(vec![beacon.clone()])?.pop().flatten())
        };
        (0..self.members.len()).map(hear).collect()
    }

    /// The devices' frames through the air and the whole receiver.
    fn exchange(&self, slot: Slot, grants: &[Option<Grant>]) -> Result<Replies> {
        check(self.stop)?;
        let answer = |(index, (member, grant)): (usize, (&Member, &Option<Grant>))| {
            let grant = grant.as_ref()?;
            let Alphabet::Model(poll) = grant.header.format.alphabet else {
                return None;
            };
            let levels = member
                .participant
                .stance()
                .answer(poll, grant.header.format.slots())?;
            let seed = Purpose::Device.rng(self.scene.seed, 0, index).random();
            Some((
                Contribution::default(),
                Device::new(None, seed).modulate_levels(grant, &levels),
            ))
        };
        let frames = Vec::from_iter(self.members.iter().zip(grants).enumerate().map(answer));
        let mut air = UplinkAir::new(self.scene.clone(), self.settings.ledger());
        air.process(
            (BeaconModulator::default().beacon(slot), vec![frames]),
            &mut Vec::new(),
        )?;
        let mut receiver = UplinkSync::following(Follow::Only(None), 0, self.scene.antennas)
            .then(decoder::from_segments(
                self.settings,
                &self.settings.receiver_factory()?,
            ))
            .then(RoundSequence::new(Some(slot.header.round)));
        let mut rounds = Vec::new();
        while let Some(chunk) = air.resume() {
            receiver.process(chunk, &mut rounds)?;
        }
        receiver.finish(&mut rounds)?;
        Ok(rounds
            .into_iter()
            .next()
            .map(Round::into_replies)
            .unwrap_or_default())
    }
}

impl Medium for ModelAir<'_> {
    const CATCHES_UP_AT_ONCE: bool = true;

    fn poll(&mut self, formats: &[Format]) -> Result<Vec<Replies>> {
        let slots = Vec::from_iter(formats.iter().map(|&format| self.clock.slot_for(format)));
        let grants = map_in_parallel(&slots, |&slot| self.grants(slot))?;
        map_in_parallel(
            self.members.iter_mut().enumerate(),
            |(
                index,
                Member {
                    participant,
                    update,
                },
            )| {
                for grant in grants.iter().filter_map(|grants| grants[index]) {
                    if let Alphabet::Model(poll) = grant.header.format.alphabet {
                        participant.on_poll(poll);
                        // An update counts as trained on the server's model, so it goes out only once the device has that.
                        if participant.is_due() {
                            participant.offer(update.map(|(model, weight)| {
                                (participant.layout().flatten(model), weight)
                            }));
                        }
                    }
                }
                Ok(())
            },
        )?;
        map_in_parallel(slots.iter().zip(&grants), |(&slot, grants)| {
            self.exchange(slot, grants)
        })
    }

    fn broadcast(&mut self, packets: Vec<Packet>) -> Result<()> {
        for packet in packets {
            check(self.stop)?;
            let samples = downlink::modulate(&packet, &mut OfdmModulator::default());
            let (frame, start_sample) = self.clock.take(|_| samples.len() + GUARD_SAMPLES);
            let scene = &self.scene;
            map_in_parallel(self.members.iter_mut().enumerate(), |(device, member)| {
                let link = Downlink {
                    scene: scene.clone(),
                    device,
                };
                let heard = link.hear_frame(frame, start_sample, &samples);
                let packets = DownlinkReceiver::new(carrier_cycles(scene)).listen(heard);
                packets
                    .into_iter()
                    .try_for_each(|packet| member.participant.on_packet(packet))
            })?;
        }
        Ok(())
    }
}

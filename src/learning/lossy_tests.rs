//! The server and its devices over a link that loses whole frames, and nothing else.

use rand::RngExt;

use super::coordinator::{Coordinator, Medium};
use super::participant::Participant;
use super::tensors::tests::model_of;
use super::tensors::{Flat, Layout};
use crate::dsp::random::{Random, seeded};
use crate::receiver::report::replies::Replies;
use crate::waveform::format::{Alphabet, Format};
use crate::waveform::packet::Packet;
use crate::waveform::poll::Ask;
use crate::{Downlink, ModelOptions, Result, Settings};

const DEVICES: usize = 3;
const PARAMETERS: usize = 3000;

struct Lossy {
    devices: Vec<Participant>,
    /// The server's, at the start of the round.
    model: Flat,
    /// The first device hears so little, and the others nine frames in ten.
    heard_share: f64,
    rng: Random,
}

impl Lossy {
    fn hears(&mut self, device: usize) -> bool {
        let share = if device == 0 { self.heard_share } else { 0.9 };
        self.rng.random_bool(share)
    }

    fn answer(&mut self, device: usize, format: &Format) -> Option<Vec<u8>> {
        let Alphabet::Model(poll) = format.alphabet else {
            unreachable!()
        };
        self.hears(device).then_some(())?;
        let own = &mut self.devices[device];
        own.on_poll(poll);
        let answer = own.stance().answer(poll, format.slots());
        if own.is_due() {
            assert_eq!(own.model(), Some(&self.model), "it trains on a wrong model");
            let floats = (0..PARAMETERS).map(|_| self.rng.random()).collect();
            let integers = Vec::new();
            own.offer(Some((Flat { floats, integers }, 1.0)));
        }
        answer
    }
}

impl Medium for Lossy {
    const CATCHES_UP_AT_ONCE: bool = false;

    fn poll(&mut self, formats: &[Format]) -> Result<Vec<Replies>> {
        let replies = |format: &Format| Replies {
            frames: Vec::from_iter((0..DEVICES).filter_map(|device| self.answer(device, format))),
            has_everyone: true,
            doubt: None,
        };
        Ok(formats.iter().map(replies).collect())
    }

    fn broadcast(&mut self, packets: Vec<Packet>) -> Result<()> {
        for packet in packets {
            for device in 0..DEVICES {
                if self.hears(device) {
                    self.devices[device].on_packet(packet.clone())?;
                }
            }
        }
        Ok(())
    }
}

#[test]
fn devices_that_start_wrong_and_miss_results_train_on_the_right_model_and_end_with_it() {
    let layout = Layout::of(&model_of(&[vec![0.0; PARAMETERS]])).unwrap();
    let filled = |value: f32| layout.flatten(&model_of(&[vec![value; PARAMETERS]]));
    for seed in 0..12 {
        let options = ModelOptions {
            downlink: [Downlink::Compressed, Downlink::Exact][seed % 2],
            ..ModelOptions::default()
        };
        let mut settings = Settings::default();
        settings.devices = DEVICES;
        let mut server = Coordinator::new(settings, options, layout.clone(), filled(1.0));
        let device = |index: usize| {
            let rng = seeded(&[seed as u64, index as u64]);
            Participant::holding(layout.clone(), filled(index as f32), seed % 3 == 0, rng)
        };
        let mut link = Lossy {
            devices: (0..DEVICES).map(device).collect(),
            model: filled(1.0),
            heard_share: 0.5,
            rng: seeded(&[seed as u64]),
        };
        let mut counted = 0;
        for round in 0..20 {
            // For a while the first device is gone, and the others go on.
            link.heard_share = if (5..12).contains(&round) { 0.0 } else { 0.5 };
            let is_enough = |ready: usize| ready >= DEVICES - 1;
            server
                .call_roll(&mut link, Ask::RollCall, is_enough)
                .unwrap();
            counted += server.round(&mut link).unwrap().devices;
            link.model = server.model().clone();
        }
        let is_enough = |ready: usize| ready >= DEVICES;
        server
            .call_roll(&mut link, Ask::Farewell, is_enough)
            .unwrap();
        assert!(
            counted >= 40 && link.devices[0].times_behind > 0,
            "{counted}"
        );
        for device in &link.devices {
            assert_eq!(device.model(), Some(server.model()), "seed {seed}");
        }
    }
}

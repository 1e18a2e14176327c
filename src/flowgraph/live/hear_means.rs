//! A device's record of the results that the server sends back, and of those that it misses.

use std::collections::VecDeque;
use std::sync::mpsc;

use crate::receiver::report::means::Means;
use crate::waveform::packet::{Assembly, Packet, Topic};
use crate::waveform::training::Sequence;

/// A result that has not begun so long after the device's last frame, or the server's last packet, is missed.
const PATIENCE_SECONDS: f64 = 2.0;
/// A server that sends nothing back would otherwise be waited for without end.
const MAX_AWAITED_ROUNDS: usize = 256;

pub struct MeansListener {
    results: mpsc::Sender<Means>,
    assembly: Assembly,
    /// The rounds that the device has sent in, and whose results have not come.
    awaited: VecDeque<(u32, Sequence)>,
    /// The latest round that was reported as missed. Its result may still come, but too late.
    given_up: Option<u32>,
    silence_s: f64,
}

impl MeansListener {
    pub fn new(results: mpsc::Sender<Means>) -> Self {
        Self {
            results,
            assembly: Assembly::default(),
            awaited: VecDeque::new(),
            given_up: None,
            silence_s: 0.0,
        }
    }

    pub fn is_waiting(&self) -> bool {
        !self.awaited.is_empty()
    }

    fn miss_while(&mut self, is_missed: impl Fn(u32, usize) -> bool) {
        while let Some(&(round, _)) = self.awaited.front()
            && is_missed(round, self.awaited.len())
        {
            self.awaited.pop_front();
            self.given_up = Some(round);
            // The user may have stopped listening.
            let _ = self.results.send(Means::missed(round));
        }
    }

    pub fn expect(&mut self, round: u32, sequence: Sequence) {
        // A number that goes back is a server that has started again.
        self.miss_while(|own, awaited| own >= round || awaited >= MAX_AWAITED_ROUNDS);
        self.given_up.take_if(|own| *own >= round);
        self.awaited.push_back((round, sequence));
        self.silence_s = 0.0;
    }

    /// Takes in so much time in which the device's own radio was silent.
    pub fn wait(&mut self, seconds: f64) {
        self.silence_s += seconds;
        if self.silence_s > PATIENCE_SECONDS {
            self.miss_while(|_, _| true);
        }
    }

    pub fn on_packet(&mut self, packet: Packet) {
        let round = packet.header.number;
        if packet.header.topic != Topic::Means || Some(round) <= self.given_up {
            return;
        }
        self.silence_s = 0.0;
        self.miss_while(|own, _| own < round);
        self.assembly.retain(|_, number| number == round);
        self.assembly.add(packet);
        let own = self.awaited.front().filter(|(own, _)| *own == round);
        let own = own.map(|(_, sequence)| *sequence);
        let message = self.assembly.take(Topic::Means, round);
        if let Some(means) = message.and_then(|message| Means::read(round, &message, own)) {
            self.awaited.pop_front_if(|(own, _)| *own == round);
            let _ = self.results.send(means);
        }
    }
}

impl Drop for MeansListener {
    fn drop(&mut self) {
        self.miss_while(|_, _| true);
    }
}

//! Messages from the server to all devices, cut into packets that each go into one downlink frame.

use std::collections::BTreeMap;

use super::network::Network;

/// A longer frame would outlast what a device's clock is known to, and a shorter one spends more on its preamble.
pub const MAX_PACKET_BYTES: usize = 4096;

/// What a message is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    /// The means of the round with the message's number.
    Means,
    /// What to add to the model at that step.
    Result,
    /// The whole model at that step.
    Model,
}

const TOPICS: [Topic; 3] = [Topic::Means, Topic::Result, Topic::Model];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PacketHeader {
    pub network: Network,
    pub topic: Topic,
    pub number: u32,
    /// Which of the message's `count` packets this is.
    pub index: usize,
    pub count: usize,
    pub bytes: usize,
}

impl PacketHeader {
    /// Without the network and the number. From the top: 18 zeros, the topic in 2 bits, the index in 16, and the count and the bytes, each less one, in 16 and 12.
    pub fn to_bits(self) -> u64 {
        (self.topic as u64) << 44
            | (self.index << 28 | (self.count - 1) << 12 | (self.bytes - 1)) as u64
    }

    pub fn from_bits(network: Network, number: u32, bits: u64) -> Option<Self> {
        let field = |shift: usize, width: usize| (bits >> shift & ((1 << width) - 1)) as usize;
        let header = Self {
            network,
            topic: *TOPICS.get(field(44, 20))?,
            number,
            index: field(28, 16),
            count: field(12, 16) + 1,
            bytes: field(0, 12) + 1,
        };
        (header.index < header.count).then_some(header)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet {
    pub header: PacketHeader,
    pub payload: Vec<u8>,
}

pub fn packets(topic: Topic, number: u32, message: &[u8]) -> impl Iterator<Item = Packet> {
    let count = message.len().div_ceil(MAX_PACKET_BYTES);
    let packet = move |(index, payload): (usize, &[u8])| Packet {
        header: PacketHeader {
            network: None,
            topic,
            number,
            index,
            count,
            bytes: payload.len(),
        },
        payload: payload.to_vec(),
    };
    message.chunks(MAX_PACKET_BYTES).enumerate().map(packet)
}

/// Puts messages together. What one sending of a message lacks, another can supply.
#[derive(Clone, Default)]
pub struct Assembly(BTreeMap<(Topic, u32), Vec<Option<Vec<u8>>>>);

impl Assembly {
    pub fn add(&mut self, Packet { header, payload }: Packet) {
        let parts = self.0.entry((header.topic, header.number)).or_default();
        // Another count means another server's message of that number.
        if parts.len() != header.count {
            *parts = vec![None; header.count];
        }
        parts[header.index] = Some(payload);
    }

    /// Gives the message up, if it is whole.
    pub fn take(&mut self, topic: Topic, number: u32) -> Option<Vec<u8>> {
        let key = (topic, number);
        let is_whole = self.0.get(&key)?.iter().all(Option::is_some);
        let parts = is_whole.then(|| self.0.remove(&key))??;
        Some(parts.into_iter().flatten().flatten().collect())
    }

    /// The first packet that the latest message on `topic` lacks.
    pub fn first_missing(&self, topic: Topic) -> usize {
        let latest = self.0.range((topic, 0)..=(topic, u32::MAX)).next_back();
        let missing = latest.and_then(|(_, parts)| parts.iter().position(Option::is_none));
        missing.unwrap_or(0)
    }

    /// Keeps the messages whose topic and number pass `is_wanted`.
    pub fn retain(&mut self, is_wanted: impl Fn(Topic, u32) -> bool) {
        self.0
            .retain(|&(topic, number), _| is_wanted(topic, number));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_sendings_that_each_lose_a_packet_give_the_message() {
        let message = Vec::from_iter((0..10_000).map(|index| (index % 251) as u8));
        let mut assembly = Assembly::default();
        for (lost, expected) in [(1, None), (0, Some(message.clone()))] {
            for packet in packets(Topic::Model, 7, &message).filter(|own| own.header.index != lost)
            {
                assert_eq!(
                    PacketHeader::from_bits(None, 7, packet.header.to_bits()),
                    Some(packet.header)
                );
                assembly.add(packet);
            }
            assert_eq!(assembly.take(Topic::Result, 7), None);
            assert_eq!(assembly.take(Topic::Model, 7), expected);
            assert_eq!(assembly.first_missing(Topic::Model), lost);
        }
    }
}

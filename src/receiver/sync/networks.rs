//! Which network a listener keeps to, where several share the channel.

use crate::waveform::format::Header;
use crate::waveform::header::ROUND_BITS;
use crate::waveform::network::Network;
use crate::wording::NETWORK;

/// A network has fallen silent once it has missed so many rounds, and at least a second at 1 MS/s.
const SILENT_ROUNDS: i64 = 8;
const MIN_SILENT_SAMPLES: i64 = 1 << 20;
/// So many are remembered. Each server that starts again is a new one.
const MAX_NETWORKS: usize = 16;
/// A round number further from the last than this is that of a server that has started again.
const MAX_ROUND_STEP: i32 = 1 << 20;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Follow {
    /// The first that is heard, until that falls silent.
    #[default]
    First,
    Only(Network),
    All,
}

impl Follow {
    /// The network with this id, if one is named.
    pub fn named(id: Option<u16>) -> Self {
        id.map_or(Self::First, |id| Self::Only(Some(id)))
    }
}

#[derive(Clone, Default)]
pub struct Networks {
    follow: Follow,
    /// In the order in which they were first heard, so that a listener goes back to a server that only stalled.
    heard: Vec<Heard>,
    /// The latest of the network that is followed.
    round: u32,
}

#[derive(Clone, Copy)]
struct Heard {
    network: Network,
    /// Of its latest header.
    sample: i64,
    round: u32,
    period_samples: i64,
    was_told: bool,
}

impl Heard {
    fn is_silent_at(&self, sample: i64) -> bool {
        (sample - self.sample).abs() > MIN_SILENT_SAMPLES.max(SILENT_ROUNDS * self.period_samples)
    }
}

impl Networks {
    pub fn new(follow: Follow) -> Self {
        Self {
            follow,
            ..Self::default()
        }
    }

    /// Tells it how far a server of its own has got.
    pub fn reach_round(&mut self, round: u32) {
        self.round = round;
    }

    /// Whether a `header` that starts at `sample` is of the network that is followed. If so, it gets its whole round number.
    pub fn admit(&mut self, header: &mut Header, sample: i64) -> bool {
        let network = header.format.network;
        let place = self.note(network, header.round, sample);
        let followed = match self.follow {
            Follow::First => {
                let mut senior = self.heard[..place].iter();
                let alive = senior.find(|own| !own.is_silent_at(sample));
                alive.map_or(network, |own| own.network)
            }
            Follow::Only(named) => named,
            Follow::All => network,
        };
        if followed != network {
            if !std::mem::replace(&mut self.heard[place].was_told, true) {
                tracing::warn!(
                    "{} is on the air, and is ignored: this follows {}, and {NETWORK} chooses",
                    name(network),
                    name(followed)
                );
            }
            return false;
        }
        if network.is_some() {
            header.round = whole_round(header.round, self.round);
        }
        self.round = header.round;
        true
    }

    /// Gives the network's place among those heard.
    fn note(&mut self, network: Network, round: u32, sample: i64) -> usize {
        let Some(place) = self.heard.iter().position(|own| own.network == network) else {
            if self.heard.len() == MAX_NETWORKS {
                let stalest = (0..MAX_NETWORKS).min_by_key(|&place| self.heard[place].sample);
                self.heard.remove(stalest.unwrap_or(0));
            }
            self.heard.push(Heard {
                network,
                sample,
                round,
                period_samples: 0,
                was_told: false,
            });
            return self.heard.len() - 1;
        };
        let own = &mut self.heard[place];
        if round > own.round {
            own.period_samples = (sample - own.sample) / i64::from(round - own.round);
        }
        own.sample = sample;
        own.round = round;
        place
    }
}

fn name(network: Network) -> String {
    network.map_or("a network without an id".into(), |id| {
        format!("network {id}")
    })
}

/// The number near `last` that ends in the bits that were `sent`.
pub fn whole_round(sent: u32, last: u32) -> u32 {
    let spare_bits = u32::BITS - ROUND_BITS as u32;
    let step = (sent.wrapping_sub(last) << spare_bits).cast_signed() >> spare_bits;
    last.checked_add_signed(step)
        .filter(|_| step.abs() <= MAX_ROUND_STEP)
        .unwrap_or(sent)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waveform::format::tests::header;

    fn admits(networks: &mut Networks, id: u16, round: u32, sample: i64) -> bool {
        let mut header = header(round, 0);
        header.format = header.format.in_network(id, true);
        networks.admit(&mut header, sample)
    }

    #[test]
    fn a_listener_keeps_to_the_first_network_while_that_lives_and_goes_back_to_it() {
        const PERIOD: i64 = 3_000_000;
        let mut networks = Networks::default();
        assert!(admits(&mut networks, 7, 0, 0));
        assert!(!admits(&mut networks, 9, 40, 20_000));
        assert!(admits(&mut networks, 7, 1, PERIOD));
        assert!(!admits(&mut networks, 9, 41, 8 * PERIOD));
        assert!(admits(&mut networks, 9, 42, 10 * PERIOD));
        assert!(admits(&mut networks, 7, 11, 11 * PERIOD));
        assert!(!admits(&mut networks, 9, 43, 12 * PERIOD));
    }

    #[test]
    fn a_named_network_is_followed_however_long_it_is_silent() {
        let mut networks = Networks::new(Follow::named(Some(9)));
        assert!(!admits(&mut networks, 7, 0, 0));
        assert!(admits(&mut networks, 9, 0, 100));
        assert!(!admits(&mut networks, 7, 1, 1 << 40));
    }

    #[test]
    fn round_numbers_go_on_past_the_headers_bits_and_start_again_with_a_server() {
        let wrap = 1 << ROUND_BITS;
        assert_eq!(whole_round(2, wrap - 1), wrap + 2);
        assert_eq!(whole_round(wrap - 1, 3 * wrap), 3 * wrap - 1);
        assert_eq!(whole_round(0, 10_000_000), 0);
        assert_eq!(whole_round(wrap - 1, 0), wrap - 1);
    }
}

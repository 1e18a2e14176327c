//! A device on a radio that sends a row of values in each round.

use std::path::PathBuf;
use std::sync::mpsc;

use serde::Serialize;

use super::live::follower::{self, Cargo};
use super::live::hear_means::MeansListener;
use super::live::rows::Rows;
use super::runtime::run::{Running, Stop};
use crate::io::values::row_order::RowOrder;
use crate::radio::Fate;
use crate::receiver::report::means::Means;
use crate::receiver::sync::networks::whole_round;
use crate::waveform::beacon::Grant;
use crate::waveform::device::{self, Contribution, Transmission};
use crate::waveform::format::Header;
use crate::waveform::network::Network;
use crate::waveform::overload::OverloadWarning;
use crate::waveform::packet::Packet;
use crate::{Result, Settings};

/// What became of one row of values. It serializes to the line that `transmit --json` prints.
#[derive(Debug, Clone, Copy, Serialize)]
#[non_exhaustive]
pub struct Delivery {
    /// The row's number, from 0.
    pub row: u64,
    /// The round that it was meant for.
    pub round: u32,
    /// Whether it left on time.
    pub status: Fate,
    /// The beacon's Q.
    pub levels: usize,
    /// The server's carrier, as this device hears it.
    pub offset_hz: f32,
    /// Values that lay outside the range, or far from every centroid.
    pub clamped: usize,
    /// The beacon's power over this device's noise, per subcarrier.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub beacon_snr_db: Option<f32>,
    /// How far power control lowered the frame.
    pub backoff_db: f32,
    /// The receive gain, where it is automatic.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rx_gain_db: Option<f32>,
}

/// Follows a server's beacon on one radio, and sends a row of values in each round.
pub struct Device {
    settings: Settings,
    setup: PathBuf,
    order: Option<RowOrder>,
    listener: Option<MeansListener>,
    stop: Stop,
}

/// What became of each row, in order. An error, if there is one, comes last. Dropping it stops the device.
pub struct Deliveries(Running<Delivery>);

impl Iterator for Deliveries {
    type Item = Result<Delivery>;

    fn next(&mut self) -> Option<Result<Delivery>> {
        self.0.next()
    }
}

impl Device {
    /// The beacon gives L, Q, W and the range, so of `settings` only the sample rate, the centroids, the network and `clamp` matter.
    pub fn new(settings: Settings, setup: impl Into<PathBuf>) -> Self {
        Self {
            settings,
            setup: setup.into(),
            order: None,
            listener: None,
            stop: Stop::default(),
        }
    }

    /// Which row goes into which round. By default rows of a known number go by round, and others in turn.
    pub fn row_order(self, order: RowOrder) -> Self {
        Self {
            order: Some(order),
            ..self
        }
    }

    /// Listens for the means that a server [sends back](super::live::Server::send_means). Each round that the device
    /// sends in gives an item, also if its result is missed, and the run waits for the last.
    pub fn hear_means(&mut self) -> mpsc::Receiver<Means> {
        let (sender, results) = mpsc::channel();
        self.listener = Some(MeansListener::new(sender));
        results
    }

    /// A handle that ends the run from any thread.
    pub fn stop_handle(&self) -> Stop {
        self.stop.clone()
    }

    /// Opens the radio, and runs until every row has been reported. `rows` may wait for its next one.
    /// An empty row sits its round out, and is not reported. The device then tells the server that it has nothing to send.
    pub fn run(
        self,
        rows: impl IntoIterator<Item = Result<Vec<f64>>, IntoIter: Send + 'static>,
    ) -> Result<Deliveries> {
        let rows = rows.into_iter();
        let (least, most) = rows.size_hint();
        let order = self
            .order
            .unwrap_or(RowOrder::default_for(most == Some(least)));
        let cargo = RowCargo {
            rows: Rows::new(rows, order),
            network: None,
            round: 0,
            warning: OverloadWarning::default(),
            listener: self.listener,
            sent: None,
        };
        follower::start(self.settings, &self.setup, cargo, self.stop).map(Deliveries)
    }
}

struct RowCargo {
    rows: Rows,
    /// Of the latest beacon.
    network: Network,
    round: u32,
    warning: OverloadWarning,
    listener: Option<MeansListener>,
    /// The frame that is being handed to the radio, and its round.
    sent: Option<(u32, Contribution)>,
}

impl Cargo for RowCargo {
    fn on_beacon(&mut self, header: &Header) -> bool {
        let is_of_values = !header.format.alphabet.is_model();
        if is_of_values {
            self.network = header.format.network;
            self.round = header.round;
        }
        is_of_values
    }

    fn has_one(&mut self) -> bool {
        self.rows.has_one() || (self.network.is_some() && !self.rows.are_over())
    }

    fn frame(
        &mut self,
        grant: &Grant,
        device: &mut device::Device,
        delivery: &mut Option<Delivery>,
        missed: &mut Vec<Delivery>,
    ) -> Result<Option<Transmission>> {
        let round = grant.header.round;
        while let Some(row) = self.rows.drop_missed(round)? {
            missed.extend(delivery.map(|own| Delivery {
                row,
                round: row as u32,
                ..own
            }));
        }
        let row = self.rows.take(round)?;
        let is_idle = row.is_some() || self.rows.is_idle();
        let Some((row, values)) = row.filter(|(_, values)| !values.is_empty()) else {
            *delivery = None;
            let says_so = is_idle && grant.header.format.codebook.has_marks;
            let frame = says_so.then(|| device.transmit(grant, Vec::new()));
            return Ok(frame.transpose()?.map(|(_, frame)| frame));
        };
        let (contribution, frame) = device.transmit(grant, values)?;
        if let Some(delivery) = delivery {
            delivery.row = row;
            delivery.clamped = contribution.overload.clamped;
        }
        self.sent = Some((round, contribution));
        Ok(Some(frame))
    }

    fn after_sending(&mut self) {
        if let Some((round, contribution)) = self.sent.take() {
            self.warning.add(round, &contribution.overload);
            if let Some(listener) = &mut self.listener {
                listener.expect(round, contribution.sequence);
            }
        }
    }

    fn hears_downlink(&self) -> bool {
        self.listener.is_some()
    }

    fn on_packet(&mut self, mut packet: Packet) {
        if let Some(listener) = &mut self.listener
            && packet.header.network == self.network
        {
            packet.header.number = whole_round(packet.header.number, self.round);
            listener.on_packet(packet);
        }
    }

    fn is_over(&mut self, silence_s: f64) -> bool {
        let is_waiting = self.listener.as_mut().is_some_and(|listener| {
            listener.wait(silence_s);
            listener.is_waiting()
        });
        !is_waiting && self.rows.are_over()
    }
}

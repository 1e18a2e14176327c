//! From a frame to its round. Nothing in these stages outlasts a frame.

use crate::Settings;
use crate::dsp::stage::Stage;
use crate::receiver::demodulation::demodulator::Demodulator;
use crate::receiver::demodulation::symbols::{FramePart, Symbols};
use crate::receiver::report::aggregator::Report;
use crate::receiver::sync::uplink::Segment;
use crate::settings::ReceiverFactory;

/// From its samples, as the sync has cut them.
pub fn from_segments(
    settings: &Settings,
    receiver: &ReceiverFactory,
) -> impl Stage<Input = Segment, Output = Report> + use<> {
    Demodulator::new(settings.devices).then(from_symbols(settings, receiver))
}

pub fn from_symbols(
    settings: &Settings,
    receiver: &ReceiverFactory,
) -> impl Stage<Input = FramePart<Symbols>, Output = Report> + use<> {
    settings
        .format_check()
        .then(receiver())
        .then(settings.aggregator())
}

//! From counts to rounds.

use futuresdr::runtime::dev::prelude::*;
use serde_json::Value;

use crate::dsp::stage::{Chain, Stage};
use crate::flowgraph::runtime::panics::contained;
use crate::flowgraph::runtime::queue::Inlet;
use crate::flowgraph::runtime::run::{Rounds, Running, Stop};
use crate::receiver::counts::Decided;
use crate::receiver::demodulation::symbols::FramePart;
use crate::receiver::report::aggregator;
use crate::receiver::report::sequence::RoundSequence;
use crate::{Round, Settings};

/// Turns the counts on `input` into rounds, with a `lost` one for each that never came.
///
/// Each leaves on the message port `rounds`, as a `Pmt::MapStrPmt` with the fields that `--json` prints.
#[derive(Block)]
#[message_outputs(rounds)]
pub struct Aggregator {
    #[input]
    input: Inlet<FramePart<Decided>>,
    stage: Chain<aggregator::Aggregator, RoundSequence>,
    reader: Option<async_channel::Sender<crate::Result<Round>>>,
}

impl Aggregator {
    /// For the devices, range and centroids of `settings`.
    pub fn new(settings: &Settings) -> crate::Result<Self> {
        let stage = settings
            .clone()
            .checked()?
            .aggregator()
            .then(RoundSequence::new(None));
        Ok(Self {
            input: Inlet::default(),
            stage,
            reader: None,
        })
    }

    /// The same rounds as an iterator, followed by any error. The flowgraph waits while they are not
    /// read, and ends when they are dropped. `stop` is the handle of its sync.
    pub fn rounds(&mut self, stop: Stop) -> Rounds {
        let (reader, results) =
            async_channel::bounded(crate::flowgraph::runtime::sink::WAITING_RESULTS);
        self.reader = Some(reader);
        Rounds::new(Running::attached(results, stop), |_| {})
    }

    fn next_rounds(&mut self, io: &mut WorkIo) -> Option<crate::Result<Vec<Round>>> {
        match self.input.pop() {
            Some(frame) => Some(contained(|| self.stage.process_all(vec![frame]))),
            None if self.input.has_ended() => {
                io.finished = true;
                Some(
                    self.input
                        .take_error()
                        .map_or_else(|| contained(|| self.stage.process_to_end(Vec::new())), Err),
                )
            }
            None => None,
        }
    }
}

impl Kernel for Aggregator {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        while !io.finished
            && let Some(rounds) = self.next_rounds(io)
        {
            for result in rounds.map_or_else(
                |error| vec![Err(error)],
                |rounds| rounds.into_iter().map(Ok).collect(),
            ) {
                match &result {
                    Ok(round) => {
                        messages
                            .post("rounds", to_pmt(serde_json::to_value(round)?))
                            .await?
                    }
                    // With no reader to tell, the flowgraph itself has to fail.
                    Err(error) if self.reader.is_none() => return Err(error.clone().into()),
                    Err(_) => io.finished = true,
                }
                if let Some(reader) = &self.reader {
                    io.finished |= reader.send(result).await.is_err();
                }
            }
        }
        Ok(())
    }

    async fn deinit(
        &mut self,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        self.reader = None;
        Ok(())
    }
}

fn to_pmt(value: Value) -> Pmt {
    match value {
        Value::Null => Pmt::Null,
        Value::Bool(truth) => Pmt::Bool(truth),
        Value::Number(number) => number
            .as_u64()
            .map_or_else(|| Pmt::F64(number.as_f64().unwrap_or(f64::NAN)), Pmt::U64),
        Value::String(text) => Pmt::String(text),
        Value::Array(values) => Pmt::VecPmt(values.into_iter().map(to_pmt).collect()),
        Value::Object(fields) => Pmt::MapStrPmt(
            fields
                .into_iter()
                .map(|(key, value)| (key, to_pmt(value)))
                .collect(),
        ),
    }
}

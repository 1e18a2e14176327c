//! The block that runs any one stage.

use futuresdr::runtime::dev::prelude::*;

use super::panics::contained;
use super::queue::{Inlet, Outlet};
use crate::dsp::stage::Stage;

/// What a block finds on its input.
pub enum Next<T> {
    Item(T),
    Nothing,
    End(Option<crate::Error>),
}

/// Runs a stage, and finishes it exactly once.
pub struct Runner<S> {
    stage: S,
    is_finished: bool,
}

impl<S: Stage> Runner<S> {
    pub fn new(stage: S) -> Self {
        Self {
            stage,
            is_finished: false,
        }
    }

    /// Works while there is input and room, and tells whether it is all over.
    pub fn run(
        &mut self,
        mut next: impl FnMut() -> Next<S::Input>,
        output: &mut Outlet<S::Output>,
    ) -> bool {
        let mut outputs = Vec::new();
        while output.has_room() {
            let (error, is_over) = match contained(|| Ok(self.stage.resume())) {
                Err(error) => (Some(error), true),
                Ok(Some(resumed)) => {
                    outputs.push(resumed);
                    (None, false)
                }
                Ok(None) => match next() {
                    Next::Item(input) => (self.process(input, &mut outputs).err(), false),
                    Next::End(error) => (error.or(self.finish(&mut outputs).err()), true),
                    Next::Nothing => break,
                },
            };
            if !outputs.is_empty() {
                output.push(outputs.drain(..));
            }
            if is_over || error.is_some() {
                output.fail(error);
                return true;
            }
        }
        false
    }

    fn process(&mut self, input: S::Input, outputs: &mut Vec<S::Output>) -> crate::Result<()> {
        contained(|| self.stage.process(input, outputs))
    }

    fn finish(&mut self, outputs: &mut Vec<S::Output>) -> crate::Result<()> {
        if std::mem::replace(&mut self.is_finished, true) {
            Ok(())
        } else {
            contained(|| self.stage.finish(outputs))
        }
    }

    /// For a block that is ended from downstream. A recording has to be closed all the same.
    pub fn abandon(&mut self) {
        if let Err(error) = self.finish(&mut Vec::new()) {
            tracing::warn!("{error}");
        }
    }
}

/// A block with the stream ports `input` and `output`.
#[derive(Block)]
pub struct StageBlock<S: Stage> {
    #[input]
    input: Inlet<S::Input>,
    #[output]
    output: Outlet<S::Output>,
    runner: Runner<S>,
}

impl<S: Stage> StageBlock<S> {
    pub(crate) fn of(stage: S) -> Self {
        Self {
            input: Inlet::default(),
            output: Outlet::default(),
            runner: Runner::new(stage),
        }
    }

    /// Lets it get so many outputs ahead of the next block.
    pub(crate) fn running_ahead(self, outputs: usize) -> Self {
        Self {
            output: Outlet::holding(outputs),
            ..self
        }
    }
}

impl<S: Stage> Kernel for StageBlock<S> {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        let next = || match self.input.pop() {
            Some(item) => Next::Item(item),
            None if self.input.has_ended() => Next::End(self.input.take_error()),
            None => Next::Nothing,
        };
        io.finished = self.runner.run(next, &mut self.output);
        Ok(())
    }

    async fn deinit(
        &mut self,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        self.runner.abandon();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;
    use crate::flowgraph::runtime::batch_source::BatchSource;
    use crate::flowgraph::runtime::run::{Running, Stop};
    use crate::flowgraph::runtime::sink::Sink;
    use crate::flowgraph::runtime::source::Source;

    struct Witness(mpsc::Sender<()>);

    impl Stage for Witness {
        type Input = u32;
        type Output = u32;

        fn process(&mut self, number: u32, output: &mut Vec<u32>) -> crate::Result<()> {
            assert!(number != 7, "as a faulty stage would");
            output.push(number);
            Ok(())
        }

        fn finish(&mut self, _output: &mut Vec<u32>) -> crate::Result<()> {
            self.0.send(()).unwrap();
            Ok(())
        }
    }

    #[test]
    fn a_stage_is_finished_once_whether_its_input_ends_or_its_consumer_stops() -> Result<()> {
        for (first, length) in [(0, 3), (8, u32::MAX)] {
            let mut flowgraph = Flowgraph::new();
            let (witness, finishes) = mpsc::channel();
            let (sink, results) = Sink::new();
            let source = Source::new((first..length).map(Ok));
            let stage = StageBlock::of(Witness(witness));
            connect!(flowgraph, source > stage > sink);
            assert_eq!(
                Running::start(flowgraph, results, Stop::default())?
                    .take(5)
                    .count(),
                length.min(5) as usize
            );
            assert_eq!(finishes.try_iter().count(), 1);
        }
        Ok(())
    }

    /// It has no guard of its own against a panic.
    #[derive(Block)]
    struct Faulty {
        #[output]
        output: Outlet<u32>,
    }

    impl Kernel for Faulty {
        async fn work(
            &mut self,
            _io: &mut WorkIo,
            _messages: &mut MessageOutputs,
            _meta: &mut BlockMeta,
        ) -> Result<()> {
            panic!("as a faulty block would");
        }
    }

    #[test]
    fn a_panic_in_a_source_or_any_other_block_ends_the_run_with_an_error() -> Result<()> {
        let numbers = || (5..).inspect(|&number| assert!(number != 7, "as a faulty source would"));
        for kind in 0..3 {
            let mut flowgraph = Flowgraph::new();
            let (sink, results) = Sink::new();
            if kind == 0 {
                let source = Source::new(numbers().map(Ok));
                connect!(flowgraph, source > sink);
            } else if kind == 1 {
                let source = BatchSource::new(numbers().map(|number| (vec![number], Ok(()))));
                connect!(flowgraph, source > sink);
            } else {
                let source = Faulty {
                    output: Outlet::default(),
                };
                connect!(flowgraph, source > sink);
            }
            let mut results: Vec<_> =
                Running::start(flowgraph, results, Stop::default())?.collect();
            assert!(
                results
                    .pop()
                    .unwrap()
                    .unwrap_err()
                    .to_string()
                    .contains("panicked: as a faulty")
            );
            assert_eq!(
                results.into_iter().flatten().count(),
                if kind == 2 { 0 } else { 2 }
            );
        }
        Ok(())
    }

    #[test]
    fn a_panic_ends_the_run_with_an_error() -> Result<()> {
        let mut flowgraph = Flowgraph::new();
        let (witness, _finishes) = mpsc::channel();
        let (sink, results) = Sink::new();
        let source = Source::new((5..).map(Ok));
        let stage = StageBlock::of(Witness(witness));
        connect!(flowgraph, source > stage > sink);
        let results: Vec<_> = Running::start(flowgraph, results, Stop::default())?
            .map(|number| number.ok())
            .collect();
        assert_eq!(results, [Some(5), Some(6), None]);
        Ok(())
    }
}

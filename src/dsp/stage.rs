//! The shape of every processing step, free of any runtime.

use crate::Result;

/// One step of a chain. A flowgraph runs it as a block; a sweep or a test calls it directly.
pub trait Stage: Send + 'static {
    type Input: Send + 'static;
    type Output: Send + 'static;

    fn process(&mut self, input: Self::Input, output: &mut Vec<Self::Output>) -> Result<()>;

    /// Gives more output for the last input, if there is more. A stage whose output is far larger
    /// than its input hands it over piece by piece here.
    fn resume(&mut self) -> Option<Self::Output> {
        None
    }

    /// Called once, when the input has ended or the output is no longer wanted.
    fn finish(&mut self, _output: &mut Vec<Self::Output>) -> Result<()> {
        Ok(())
    }

    /// Processes `inputs` on the calling thread, without ending the stream.
    fn process_all(&mut self, inputs: Vec<Self::Input>) -> Result<Vec<Self::Output>> {
        let mut outputs = Vec::new();
        for input in inputs {
            self.process(input, &mut outputs)?;
            outputs.extend(std::iter::from_fn(|| self.resume()));
        }
        Ok(outputs)
    }

    /// Processes `inputs` on the calling thread, as the whole stream.
    fn process_to_end(&mut self, inputs: Vec<Self::Input>) -> Result<Vec<Self::Output>> {
        let mut outputs = self.process_all(inputs)?;
        self.finish(&mut outputs).map(|()| outputs)
    }

    /// This stage and `next` as one.
    fn then<S: Stage<Input = Self::Output>>(self, next: S) -> Chain<Self, S>
    where
        Self: Sized,
    {
        Chain(self, next)
    }
}

pub struct Chain<A, B>(A, B);

impl<A: Stage, B: Stage<Input = A::Output>> Stage for Chain<A, B> {
    type Input = A::Input;
    type Output = B::Output;

    fn process(&mut self, input: A::Input, output: &mut Vec<B::Output>) -> Result<()> {
        output.extend(self.1.process_all(self.0.process_all(vec![input])?)?);
        Ok(())
    }

    fn finish(&mut self, output: &mut Vec<B::Output>) -> Result<()> {
        output.extend(self.1.process_to_end(self.0.process_to_end(Vec::new())?)?);
        Ok(())
    }
}

//! The stage that lets someone look at the samples on their way past.

use std::sync::{Mutex, PoisonError};

use crate::Result;
use crate::dsp::stage::Stage;
use crate::dsp::stream::Chunk;

type Watcher = dyn FnMut(&Chunk) + Send;

/// The mutex keeps what holds one `Sync`.
#[derive(Default)]
pub struct Tap(Option<Mutex<Box<Watcher>>>);

impl Tap {
    pub fn new(watch: impl FnMut(&Chunk) + Send + 'static) -> Self {
        Self(Some(Mutex::new(Box::new(watch))))
    }

    pub fn is_watched(&self) -> bool {
        self.0.is_some()
    }

    pub fn show(&mut self, chunk: &Chunk) {
        if let Some(watch) = &mut self.0 {
            watch.get_mut().unwrap_or_else(PoisonError::into_inner)(chunk);
        }
    }
}

impl Stage for Tap {
    type Input = Chunk;
    type Output = Chunk;

    fn process(&mut self, chunk: Chunk, output: &mut Vec<Chunk>) -> Result<()> {
        self.show(&chunk);
        output.push(chunk);
        Ok(())
    }
}

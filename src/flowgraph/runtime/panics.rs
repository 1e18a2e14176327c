//! Turns a panic into an error. A flowgraph would wait for ever for a block that has panicked.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::{Error, Result};

/// For work whose state is not used again after an error. The error can then follow the items that came before it.
pub fn contained<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| Err(error_of(&*payload)))
}

pub fn error_of(payload: &(dyn Any + Send)) -> Error {
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    let message = formatted.or(payload.downcast_ref::<&str>().copied());
    Error::failure(format!(
        "a stage of the flowgraph panicked: {}",
        message.unwrap_or("with no message")
    ))
}

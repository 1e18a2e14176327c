//! A device's values: a row for each round. An empty row sits its round out.

mod arrays;
mod cells;
mod columns;
#[cfg(feature = "soapy")]
mod live;
mod options;
mod read;
mod table;

pub use options::{Columns, EmptyRows, Header, ValueOptions};
pub use read::read;
#[cfg(feature = "soapy")]
pub use read::read_live;

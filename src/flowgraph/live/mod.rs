//! The server and a device on radios, through SoapySDR. Both take the path of a radio set-up, or a ready one's name.

mod beacon_sink;
pub(crate) mod beacons;
pub(super) mod follower;
pub(super) mod hear_means;
mod lag;
mod model_device;
mod model_server;
pub(super) mod pacer;
pub(super) mod rows;

pub use self::model_device::ModelDevice;
pub use self::model_server::ModelServer;
pub use super::serve::Server;
pub use super::transmit::{Deliveries, Delivery, Device};
pub use crate::io::values::row_order::RowOrder;
pub use crate::radio::Fate;
pub use crate::receiver::report::means::Means;

//! Tests of the `aircomp` binary, used as a user would use it. One binary, so that it links once.

mod accuracy;
mod agreement;
mod air_time;
mod antennas;
mod capture_damage;
mod capture_forms;
mod channels_and_interferers;
mod crowds;
mod error_bars;
mod functions;
mod guard;
mod inputs;
mod inspect;
mod layout;
mod library;
mod marks;
mod models;
mod networks;
mod outputs;
mod outside_air;
mod own_values;
#[cfg(feature = "soapy")]
mod radio;
#[cfg(feature = "soapy")]
mod radio_bench;
#[cfg(feature = "soapy")]
mod radio_models;
#[cfg(feature = "soapy")]
mod radio_networks;
#[cfg(feature = "soapy")]
mod radio_run;
#[cfg(feature = "soapy")]
mod radio_targets;
mod room;
mod signal;
mod stages;
mod status;
mod stored;
mod streams;
mod studies;
mod support;

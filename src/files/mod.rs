//! Every file that is not a recording: values, configs, weights, centroids and results.

pub mod air_paths;
pub mod centroids;
pub mod channels;
pub mod config;
pub mod foreign;
mod growing_zip;
pub mod guard;
pub mod model;
pub mod npy;
pub mod numbers;
pub mod output;
pub mod results;
pub mod stages;
pub mod text;
pub mod values;
mod versioned;
pub mod weights;

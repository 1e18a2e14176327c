//! Every file and stream: captures, values, configs, weights, centroids and results.

pub mod air_paths;
pub mod capture;
pub mod centroids;
pub mod channels;
pub mod config;
pub mod foreign;
mod growing_zip;
pub mod guard;
pub mod npy;
pub mod numbers;
pub mod output;
pub mod results;
pub mod stage_archive;
pub mod survey;
pub mod text;
pub mod values;
mod versioned;
pub mod weights;

//! The signature receiver: it tells anonymous devices apart by their channels.
//!
//! The model is y(t, f) = Σₖ hₖ(t, f) · xₖ(t, f) + w(t, f), with the channels of `model` and the noise of
//! [`crate::phy::interference`]. The training and every block go through one loop: whiten, detect, and
//! estimate the noise and the channels again from what the decisions leave.
//!
//! | Step | In the training | In a block |
//! |---|---|---|
//! | The loop | `search` | `tracker` |
//! | Detect | `candidates` | `successive` for a first answer, `margin` to accept it, else `slots` |
//! | Estimate | `carrier` and `estimation` | the same |

mod alternatives;
mod assignment;
mod candidates;
mod carrier;
mod estimation;
mod margin;
mod membership;
mod model;
mod propagation;
mod search;
mod slots;
mod successive;
mod tracker;

pub use tracker::SignatureReceiver;

pub fn knob(name: &'static str, default: f32) -> f32 {
    static KNOBS: std::sync::LazyLock<Vec<(String, f32)>> = std::sync::LazyLock::new(|| {
        std::env::vars().filter_map(|(k, v)| Some((k.strip_prefix("K_")?.to_owned(), v.parse().ok()?))).collect()
    });
    KNOBS.iter().find(|own| own.0 == name).map_or(default, |own| own.1)
}

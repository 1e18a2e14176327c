//! How a device's rows meet the rounds.

/// How a device's rows are dealt out to the rounds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, clap::ValueEnum)]
#[non_exhaustive]
pub enum RowOrder {
    /// The next row after each beacon that is heard. A missed beacon makes all later rows a round late.
    #[default]
    InTurn,
    /// Row n in round n, or not at all.
    ByRound,
}

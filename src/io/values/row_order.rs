//! How a device's rows meet the rounds.

use crate::choices::choices;

choices! {
    /// How a device's rows are dealt out to the rounds.
    pub enum RowOrder = InTurn {
        /// The next row after each beacon that is heard. A missed beacon makes all later rows a round late.
        InTurn = "in-turn",
        /// Row n in round n, or not at all.
        ByRound = "by-round",
    }
}

impl RowOrder {
    /// The rows of a table belong to their rounds, and those of a live source are sent as they come.
    #[cfg(feature = "soapy")]
    pub(crate) fn default_for(is_table: bool) -> Self {
        if is_table {
            Self::ByRound
        } else {
            Self::InTurn
        }
    }
}

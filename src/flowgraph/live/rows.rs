//! Which of a device's rows goes into which round.

use std::sync::mpsc::{self, TryRecvError};
use std::time::Duration;

use crate::Result;
use crate::io::values::row_order::RowOrder;
use crate::wording::ROWS;

/// How long a bound device waits for its reader to get through rows that are past.
const CATCH_UP_WAIT: Duration = Duration::from_millis(2);

pub struct Rows {
    order: RowOrder,
    reader: mpsc::Receiver<Result<Vec<f64>>>,
    waiting: Option<Result<Vec<f64>>>,
    /// The number of the next row.
    next: u64,
    /// The round that it goes into if none is missed. Unknown once the device has been without a row.
    due_round: Option<u32>,
}

impl Rows {
    /// Reads on a thread of its own, so that a device which waits for a value still hears the beacon.
    pub fn new(
        mut rows: impl Iterator<Item = Result<Vec<f64>>> + Send + 'static,
        order: RowOrder,
    ) -> Self {
        let (sender, reader) = mpsc::sync_channel(16);
        std::thread::spawn(move || rows.try_for_each(|row| sender.send(row)));
        Self {
            order,
            reader,
            waiting: None,
            next: 0,
            due_round: Some(0),
        }
    }

    pub fn are_over(&mut self) -> bool {
        self.waiting.is_none()
            && self.reader.try_recv().map(|row| self.waiting = Some(row))
                == Err(TryRecvError::Disconnected)
    }

    pub fn has_one(&mut self) -> bool {
        !self.are_over() && self.waiting.is_some()
    }

    /// Whether the want of a row means that there is nothing to send, and not that the rows are over or out of step.
    pub fn is_idle(&mut self) -> bool {
        self.order == RowOrder::InTurn && !self.are_over()
    }

    fn pop(&mut self, wait: Duration) -> Result<Option<Vec<f64>>> {
        let row = self
            .waiting
            .take()
            .or_else(|| self.reader.recv_timeout(wait).ok())
            .transpose()?;
        self.next += u64::from(row.is_some());
        Ok(row)
    }

    /// Drops the next row if it is bound to a round before `round`, and gives its number.
    pub fn drop_missed(&mut self, round: u32) -> Result<Option<u64>> {
        let is_past = self.order == RowOrder::ByRound && self.next < round.into();
        Ok((is_past && self.pop(CATCH_UP_WAIT)?.is_some()).then(|| self.next - 1))
    }

    /// The row to send in `round`, and its number.
    pub fn take(&mut self, round: u32) -> Result<Option<(u64, Vec<f64>)>> {
        let number = self.next;
        if self.order == RowOrder::ByRound {
            if number > round.into() && self.due_round.take().is_some() {
                tracing::warn!("the server has started again, so row {number} waits for its round");
            }
            return Ok(if number == u64::from(round) {
                self.pop(CATCH_UP_WAIT)?.map(|row| (number, row))
            } else {
                None
            });
        }
        let row = self.pop(Duration::ZERO)?;
        if let Some(due) = self.due_round.filter(|&due| row.is_some() && due != round) {
            tracing::warn!(
                "rows have slipped: row {number} goes into round {round} and not {due}, so it may meet other devices' \
                 other rows; {} keeps row n in round n",
                ROWS.at("by-round")
            );
        }
        self.due_round = row.is_some().then(|| round.wrapping_add(1));
        Ok(row.map(|row| (number, row)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rows that go into `rounds`, and those that are dropped.
    fn deal(order: RowOrder, rounds: &[u32]) -> (Vec<Option<u64>>, Vec<u64>) {
        let (sender, reader) = mpsc::channel();
        (0..6).for_each(|row| sender.send(Ok(vec![f64::from(row)])).unwrap());
        let mut rows = Rows {
            order,
            reader,
            waiting: None,
            next: 0,
            due_round: Some(0),
        };
        let mut missed = Vec::new();
        let sent = rounds.iter().map(|&round| {
            missed.extend(std::iter::from_fn(|| rows.drop_missed(round).unwrap()));
            rows.take(round)
                .unwrap()
                .inspect(|(number, row)| assert_eq!(*number as f64, row[0]))
                .map(|row| row.0)
        });
        (sent.collect(), missed)
    }

    #[test]
    fn bound_rows_keep_their_rounds_through_missed_beacons_and_a_restart() {
        let rounds = [1, 2, 4, 0, 5];
        assert_eq!(
            deal(RowOrder::ByRound, &rounds),
            (vec![Some(1), Some(2), Some(4), None, Some(5)], vec![0, 3])
        );
        assert_eq!(
            deal(RowOrder::InTurn, &rounds),
            ((0..5).map(Some).collect(), vec![])
        );
    }
}

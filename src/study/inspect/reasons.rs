//! Counts why rounds are not `ok`. Reasons that differ only in their figures are of one kind.

const MAX_KINDS: usize = 12;

/// The first reason of each kind, and how many rounds gave that kind.
#[derive(Clone, Default)]
pub struct Reasons(Vec<(String, usize)>);

fn kind(reason: &str) -> String {
    reason.replace(|letter: char| letter.is_ascii_digit() || letter == '-', "")
}

impl Reasons {
    pub fn add(&mut self, reason: &str) {
        let own = kind(reason);
        match self.0.iter().position(|(held, _)| kind(held) == own) {
            Some(index) => self.0[index].1 += 1,
            None if self.0.len() < MAX_KINDS => self.0.push((reason.into(), 1)),
            None => {}
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &(String, usize)> {
        self.0.iter()
    }

    /// The commonest, and of equals the first.
    pub fn main(&self) -> Option<&(String, usize)> {
        self.0.iter().rev().max_by_key(|(_, count)| count)
    }

    pub fn is_main(&self, reason: &str) -> bool {
        self.main()
            .is_some_and(|(main, _)| kind(main) == kind(reason))
    }
}

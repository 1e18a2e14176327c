//! Numbers packed into symbols of any width, most significant bit first.

/// Packs fields into symbols of `BITS` bits, at most 8.
#[derive(Default)]
pub struct BitWriter<const BITS: usize> {
    symbols: Vec<u8>,
    /// The bits that are still free in the last symbol.
    free: usize,
}

impl<const BITS: usize> BitWriter<BITS> {
    /// Appends the low `width` bits of `value`.
    pub fn put(&mut self, value: u64, mut width: usize) {
        while width > 0 {
            if self.free == 0 {
                self.symbols.push(0);
                self.free = BITS;
            }
            let count = width.min(self.free);
            width -= count;
            self.free -= count;
            let bits = (value >> width) & ((1 << count) - 1);
            let last = self.symbols.len() - 1;
            self.symbols[last] |= (bits as u8) << self.free;
        }
    }

    /// The last one is filled up with zeros.
    pub fn finish(self) -> Vec<u8> {
        self.symbols
    }
}

/// Reads what a [`BitWriter`] has packed.
pub struct BitReader<'a, const BITS: usize> {
    symbols: &'a [u8],
    position: usize,
}

impl<'a, const BITS: usize> BitReader<'a, BITS> {
    pub fn new(symbols: &'a [u8]) -> Self {
        let position = 0;
        Self { symbols, position }
    }

    /// `None` past the end.
    pub fn take(&mut self, mut width: usize) -> Option<u64> {
        let mut value = 0;
        while width > 0 {
            let symbol = u64::from(*self.symbols.get(self.position / BITS)?);
            let left = BITS - self.position % BITS;
            let count = width.min(left);
            value = value << count | (symbol >> (left - count)) & ((1 << count) - 1);
            width -= count;
            self.position += count;
        }
        Some(value)
    }

    /// So many fields of one width.
    pub fn take_each<T>(
        &mut self,
        count: usize,
        width: usize,
        convert: impl Fn(u64) -> T,
    ) -> Option<Vec<T>> {
        (0..count).map(|_| self.take(width).map(&convert)).collect()
    }

    /// A number in two's complement.
    pub fn take_signed(&mut self, width: usize) -> Option<i64> {
        Some((self.take(width)? << (64 - width)) as i64 >> (64 - width))
    }
}

/// The places n·s mod `length`, for the first stride s from 0.382 of `length` on that is coprime to it.
/// By the golden ratio, neighbours lie far apart, and any run of them is spread evenly.
pub fn interleaved(length: usize) -> impl Iterator<Item = usize> + Clone {
    let is_coprime = |stride: &usize| {
        let mut pair = (*stride, length);
        while pair.1 != 0 {
            pair = (pair.1, pair.0 % pair.1);
        }
        pair.0 == 1
    };
    let stride = (length * 382 / 1000..).find(is_coprime).unwrap_or(1);
    (0..length).map(move |index| (index as u64 * stride as u64 % length as u64) as usize)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(256))]

        #[test]
        fn fields_of_any_width_read_back(fields in prop::collection::vec((any::<u64>(), 1usize..=64), 0..20)) {
            let mut writer = BitWriter::<6>::default();
            fields.iter().for_each(|&(value, width)| writer.put(value, width));
            let symbols = writer.finish();
            prop_assert!(symbols.iter().all(|&symbol| symbol < 64));
            let mut reader = BitReader::<6>::new(&symbols);
            for (value, width) in fields {
                prop_assert_eq!(reader.take(width), Some(value << (64 - width) >> (64 - width)));
            }
            prop_assert_eq!(reader.take(6), None);
        }

        #[test]
        fn an_interleaver_visits_every_place_once(length in 1usize..3000) {
            let mut places = Vec::from_iter(interleaved(length));
            places.sort_unstable();
            prop_assert!(places.into_iter().eq(0..length));
        }
    }
}

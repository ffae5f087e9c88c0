//! A value for every address, kept as the address space cut wherever the value changes.

use std::net::IpAddr;

use ipnet::IpNet;

/// An index has a slot for about this many spans, which then share a line of the processor's cache.
const SPANS_PER_SLOT: usize = 4;
const MAX_INDEX_BITS: u32 = 18;

/// An address in the leading bits of a number, so that both families work alike.
fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(v4) => u128::from(v4.to_bits()) << 96,
        IpAddr::V6(v6) => v6.to_bits(),
    }
}

fn last(network: IpNet) -> u128 {
    bits(network.addr())
        | u128::MAX
            .checked_shr(network.prefix_len().into())
            .unwrap_or(0)
}

/// The first address of a span, in as few bytes as its family needs.
trait Start: Copy {
    fn of(bits: u128) -> Self;
    fn bits(self) -> u128;
}

impl Start for u32 {
    fn of(bits: u128) -> Self {
        (bits >> 96) as u32
    }

    fn bits(self) -> u128 {
        u128::from(self) << 96
    }
}

impl Start for u128 {
    fn of(bits: u128) -> Self {
        bits
    }

    fn bits(self) -> u128 {
        self
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct AddressMap<T> {
    v4: Spans<u32, T>,
    v6: Spans<u128, T>,
}

#[derive(Debug, PartialEq)]
struct Spans<S, T> {
    all: Vec<(S, T)>,
    /// For each value of an address's first bits and one more, how many spans start before it. It
    /// may be empty.
    index: Vec<u32>,
}

impl<T: Copy + PartialEq> AddressMap<T> {
    pub(super) fn uniform(value: T) -> Self {
        Self::of_networks(Vec::new(), value)
    }

    /// The longest match wins.
    pub(super) fn of_networks(mut networks: Vec<(IpNet, T)>, elsewhere: T) -> Self {
        // Networks nest or are disjoint, so in this order each comes after all that contain it.
        networks.sort_by_key(|(network, _)| (network.addr(), network.prefix_len()));
        let (v4, v6) =
            networks.split_at(networks.partition_point(|(network, _)| network.addr().is_ipv4()));
        Self {
            v4: Spans::of_networks(v4, elsewhere),
            v6: Spans::of_networks(v6, elsewhere),
        }
    }

    /// Adds a network that lies after all those before it. False if it does not.
    pub(super) fn append(&mut self, network: IpNet, value: T) -> bool {
        match network {
            IpNet::V4(_) => self.v4.append(network, value),
            IpNet::V6(_) => self.v6.append(network, value),
        }
    }

    /// What `combine` makes of the values of `maps` at each address.
    pub(super) fn overlay<U: Copy, const N: usize>(
        maps: [&AddressMap<U>; N],
        combine: impl Fn([U; N]) -> T,
    ) -> Self {
        Self {
            v4: Spans::overlay(maps.map(|map| &map.v4.all[..]), &combine),
            v6: Spans::overlay(maps.map(|map| &map.v6.all[..]), &combine),
        }
    }

    pub(super) fn spans(&self) -> usize {
        self.v4.all.len() + self.v6.all.len()
    }

    /// The value, and the shortest prefix of `address` under which everyone has that value.
    pub(super) fn find(&self, address: IpAddr) -> (T, u8) {
        if address.is_ipv4() {
            self.v4.find(bits(address))
        } else {
            self.v6.find(bits(address))
        }
    }
}

impl<S: Start, T: Copy + PartialEq> Spans<S, T> {
    fn of_networks(networks: &[(IpNet, T)], elsewhere: T) -> Self {
        let mut spans = Self {
            all: vec![(S::of(0), elsewhere)],
            index: Vec::new(),
        };
        let mut enclosing = vec![(u128::MAX, elsewhere)];
        for (network, value) in networks {
            spans.leave(&mut enclosing, bits(network.addr()));
            spans.cut(bits(network.addr()), *value);
            enclosing.push((last(*network), *value));
        }
        spans.leave(&mut enclosing, u128::MAX);
        spans
    }

    fn append(&mut self, network: IpNet, value: T) -> bool {
        let first = bits(network.addr());
        let Some((_, after)) = self
            .all
            .last()
            .copied()
            .filter(|(start, _)| start.bits() <= first)
        else {
            return false;
        };
        self.cut(first, value);
        last(network)
            .checked_add(1)
            .into_iter()
            .for_each(|next| self.cut(next, after));
        true
    }

    fn overlay<U: Copy, const N: usize>(
        layers: [&[(S, U)]; N],
        combine: impl Fn([U; N]) -> T,
    ) -> Self {
        let mut spans = Self {
            all: Vec::new(),
            index: Vec::new(),
        };
        let mut rests = layers;
        let following = |rest: &[(S, U)]| rest.get(1).map(|(start, _)| start.bits());
        let mut next = Some(0);
        while let Some(start) = next {
            rests = rests.map(|rest| &rest[usize::from(following(rest) == Some(start))..]);
            spans.cut(start, combine(rests.map(|rest| rest[0].1)));
            next = rests.into_iter().filter_map(following).min();
        }
        let index_bits = (spans.all.len() / SPANS_PER_SLOT)
            .next_power_of_two()
            .ilog2()
            .clamp(1, MAX_INDEX_BITS);
        let before = |slot| {
            spans
                .all
                .partition_point(|(start, _)| start.bits() >> (128 - index_bits) < slot)
        };
        spans.index = (0..=1 << index_bits)
            .map(|slot| before(slot) as u32)
            .collect();
        spans
    }

    fn find(&self, address: u128) -> (T, u8) {
        let (from, to) = match self.index.len().checked_ilog2() {
            Some(index_bits) => {
                let slot = (address >> (128 - index_bits)) as usize;
                (self.index[slot] as usize, self.index[slot + 1] as usize)
            }
            None => (0, self.all.len()),
        };
        let next = from + self.all[from..to].partition_point(|(start, _)| start.bits() <= address);
        let (start, value) = self.all[next - 1];
        // The prefix has to reach the first bit that tells this address from each neighbouring
        // span.
        let neighbours = [
            start.bits().checked_sub(1),
            self.all.get(next).map(|(start, _)| start.bits()),
        ];
        let scope = neighbours
            .into_iter()
            .flatten()
            .map(|other| (other ^ address).leading_zeros() as u8 + 1)
            .max();
        (value, scope.unwrap_or(0))
    }

    /// Ends the `enclosing` networks whose last address lies before `address`.
    fn leave(&mut self, enclosing: &mut Vec<(u128, T)>, address: u128) {
        while let [.., (_, outer), (last, _)] = enclosing[..]
            && last < address
        {
            self.cut(last + 1, outer);
            enclosing.pop();
        }
    }

    fn cut(&mut self, start: u128, value: T) {
        self.all.pop_if(|(last, _)| last.bits() == start);
        if self.all.last().is_none_or(|(_, last)| *last != value) {
            self.all.push((S::of(start), value));
        }
    }
}

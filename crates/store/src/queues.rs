//! First-in, first-out queues of things that have a size, from which any one can be taken at once.

/// Each tier has these queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    /// What is new.
    Probation,
    /// What has been asked for again.
    Main,
    /// Copies of what other nodes own.
    Hot,
}

const QUEUES: usize = 3;

/// Stands for an item until it is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place(u32);

/// Each queue is a ring of slots, which begins and ends at the empty slot with the queue's number.
pub(crate) struct Queues<T> {
    slots: Vec<Slot<T>>,
    free: Vec<u32>,
    bytes: [u64; QUEUES],
}

struct Slot<T> {
    item: Option<T>,
    size: u32,
    queue: Queue,
    previous: u32,
    next: u32,
}

impl<T> Slot<T> {
    fn alone(number: u32) -> Self {
        Self {
            item: None,
            size: 0,
            queue: Queue::Probation,
            previous: number,
            next: number,
        }
    }
}

impl<T> Default for Queues<T> {
    fn default() -> Self {
        Self {
            slots: (0..QUEUES as u32).map(Slot::alone).collect(),
            free: Vec::new(),
            bytes: [0; QUEUES],
        }
    }
}

impl<T> Queues<T> {
    pub(crate) fn count(&self) -> usize {
        self.slots.len() - self.free.len() - QUEUES
    }

    pub(crate) fn bytes_in(&self, queue: Queue) -> u64 {
        self.bytes[queue as usize]
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.iter().sum()
    }

    pub(crate) fn size(&self, place: Place) -> u32 {
        self.slots[place.0 as usize].size
    }

    pub(crate) fn queue(&self, place: Place) -> Queue {
        self.slots[place.0 as usize].queue
    }

    /// The oldest item of a queue.
    pub(crate) fn front(&self, queue: Queue) -> Option<(Place, &T)> {
        let first = self.slots[queue as usize].next;
        Some((Place(first), self.slots[first as usize].item.as_ref()?))
    }

    pub(crate) fn push(&mut self, queue: Queue, item: T, size: u32) -> Place {
        let number = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot::alone(0));
            self.slots.len() as u32 - 1
        });
        let slot = &mut self.slots[number as usize];
        slot.item = Some(item);
        slot.size = size;
        self.link(number, queue);
        Place(number)
    }

    pub(crate) fn remove(&mut self, place: Place) {
        self.unlink(place.0);
        self.slots[place.0 as usize].item = None;
        self.free.push(place.0);
    }

    pub(crate) fn move_to_back(&mut self, place: Place, queue: Queue) {
        self.unlink(place.0);
        self.link(place.0, queue);
    }

    pub(crate) fn resize(&mut self, place: Place, size: u32) {
        let slot = &mut self.slots[place.0 as usize];
        let bytes = &mut self.bytes[slot.queue as usize];
        *bytes = *bytes + u64::from(size) - u64::from(slot.size);
        slot.size = size;
    }

    fn link(&mut self, number: u32, queue: Queue) {
        let last = std::mem::replace(&mut self.slots[queue as usize].previous, number);
        self.slots[last as usize].next = number;
        let slot = &mut self.slots[number as usize];
        (slot.previous, slot.next, slot.queue) = (last, queue as u32, queue);
        self.bytes[queue as usize] += u64::from(slot.size);
    }

    fn unlink(&mut self, number: u32) {
        let slot = &self.slots[number as usize];
        let (previous, next) = (slot.previous, slot.next);
        self.bytes[slot.queue as usize] -= u64::from(slot.size);
        self.slots[previous as usize].next = next;
        self.slots[next as usize].previous = previous;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_leave_in_order_whatever_is_taken_from_the_middle() {
        let mut queues = Queues::default();
        let [a, b, c] = ["a", "b", "c"].map(|it| queues.push(Queue::Probation, it, 10));
        queues.remove(b);
        queues.push(Queue::Main, "d", 1);
        queues.move_to_back(a, Queue::Main);
        queues.resize(c, 7);
        let sizes = [Queue::Probation, Queue::Main].map(|it| queues.bytes_in(it));
        assert_eq!((sizes, queues.count()), ([7, 11], 3));

        let mut order = String::new();
        while let Some((place, item)) = queues.front(Queue::Main) {
            order += item;
            queues.remove(place);
        }
        assert_eq!((&*order, queues.bytes()), ("da", 7));
    }
}

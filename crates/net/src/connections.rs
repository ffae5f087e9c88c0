//! A server's listeners and open connections, for ending them gently.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::SetOnce;

/// A connection that has been idle for less than this may be about to carry a request.
const LIVELY_FOR: Duration = Duration::from_secs(1);

/// One open connection.
pub(crate) trait Tracked: Send + Sync {
    /// How long it has been idle, or `None` while it is busy.
    fn idle_for(&self) -> Option<Duration>;
    /// The listener that accepted it.
    fn listening(&self) -> &Listening;
}

/// What some connections are doing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Activity {
    /// How many are open.
    pub open: usize,
    /// With a response on its way.
    pub busy: usize,
    /// Busy, or only just idle.
    pub lively: usize,
}

/// All the connections of a server. Requests cost nothing here: they are counted when someone asks.
#[derive(Clone, Default)]
pub struct Connections(Arc<Mutex<Registry>>);

#[derive(Default)]
struct Registry {
    by_address: HashMap<usize, Weak<dyn Tracked>>,
    last_closed: Option<Instant>,
    listeners: Vec<Weak<Listener>>,
}

impl Connections {
    /// What they are doing now.
    pub fn activity(&self) -> Activity {
        self.census(|_| true)
    }

    /// Whether any is open, or was within this time.
    pub fn had_any_within(&self, time: Duration) -> bool {
        let registry = self.0.lock();
        !registry.by_address.is_empty()
            || registry.last_closed.is_some_and(|at| at.elapsed() < time)
    }

    /// Closes every listener of the server.
    pub fn accept_no_more(&self) {
        self.listeners().iter().for_each(Listening::close);
    }

    /// Stops accepting too, but leaves the ports open, and gives their sockets for another process.
    /// New connections wait in those.
    #[doc(hidden)]
    pub fn hand_over(&self) -> Vec<OwnedFd> {
        let mut sockets = Vec::new();
        for listening in self.listeners() {
            if !listening.is_closed() {
                sockets.append(&mut listening.0.sockets.lock());
                listening.0.is_handed_over.store(true, Ordering::Release);
                listening.close();
            }
        }
        sockets
    }

    fn listeners(&self) -> Vec<Listening> {
        let registry = self.0.lock();
        let listeners = registry.listeners.iter().filter_map(Weak::upgrade);
        listeners.map(Listening).collect()
    }

    fn census(&self, counts: impl Fn(&dyn Tracked) -> bool) -> Activity {
        // Dropping a tracker takes the lock, so none is dropped under it.
        let trackers: Vec<Arc<dyn Tracked>> = self
            .0
            .lock()
            .by_address
            .values()
            .filter_map(Weak::upgrade)
            .collect();
        let mut activity = Activity::default();
        for idle_for in trackers
            .iter()
            .filter(|tracker| counts(&***tracker))
            .map(|tracker| tracker.idle_for())
        {
            activity.open += 1;
            activity.busy += usize::from(idle_for.is_none());
            activity.lively += usize::from(idle_for.is_none_or(|time| time < LIVELY_FOR));
        }
        activity
    }
}

/// One listener of a server. Dropping this leaves it open.
#[derive(Clone)]
pub struct Listening(Arc<Listener>);

struct Listener {
    connections: Connections,
    is_winding_down: AtomicBool,
    closed: SetOnce<()>,
    /// A second handle on each of its sockets, until it closes.
    sockets: Mutex<Vec<OwnedFd>>,
    is_handed_over: AtomicBool,
}

impl Listening {
    pub(crate) fn new(connections: &Connections) -> Self {
        let listener = Arc::new(Listener {
            connections: connections.clone(),
            is_winding_down: false.into(),
            closed: SetOnce::new(),
            sockets: Mutex::default(),
            is_handed_over: false.into(),
        });
        let listeners = &mut connections.0.lock().listeners;
        listeners.retain(|old| old.strong_count() > 0);
        listeners.push(Arc::downgrade(&listener));
        Self(listener)
    }

    /// While this is set, each response is the last on its connection, and says so.
    pub fn wind_down(&self, is_set: bool) {
        self.0.is_winding_down.store(is_set, Ordering::Relaxed);
    }

    /// Takes no more connections, and winds down those that it has.
    pub fn close(&self) {
        self.wind_down(true);
        self.0.sockets.lock().clear();
        let _ = self.0.closed.set(());
    }

    /// Whether it has been told to close.
    pub fn is_closed(&self) -> bool {
        self.0.closed.initialized()
    }

    /// What the connections that it has accepted are doing.
    pub fn activity(&self) -> Activity {
        self.0
            .connections
            .census(|tracker| Arc::ptr_eq(&tracker.listening().0, &self.0))
    }

    pub(crate) fn note_socket(&self, socket: impl AsFd) -> io::Result<()> {
        let handle = socket.as_fd().try_clone_to_owned()?;
        self.0.sockets.lock().push(handle);
        Ok(())
    }

    /// Whether another process goes on with its sockets.
    pub(crate) fn is_handed_over(&self) -> bool {
        self.0.is_handed_over.load(Ordering::Acquire)
    }

    pub(crate) fn is_winding_down(&self) -> bool {
        self.0.is_winding_down.load(Ordering::Relaxed)
    }

    pub(crate) async fn until_closed(&self) {
        self.0.closed.wait().await;
    }

    pub(crate) fn add(&self, tracker: &Arc<impl Tracked + 'static>) {
        self.0
            .connections
            .0
            .lock()
            .by_address
            .insert(Arc::as_ptr(tracker).addr(), Arc::downgrade(tracker) as _);
    }

    pub(crate) fn remove(&self, tracker: &impl Tracked) {
        let mut registry = self.0.connections.0.lock();
        registry
            .by_address
            .remove(&std::ptr::from_ref(tracker).addr());
        registry.last_closed = Some(Instant::now());
    }
}

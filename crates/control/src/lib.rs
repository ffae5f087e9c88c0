//! **This crate is internal to ringcdn, and offers no stable interface.**
//!
//! What a cluster decides together, apart from requests. `documents` are small versioned records
//! that every node keeps and passes on. `applied` keeps topology files in them. `acme` orders
//! certificates, and keeps all that it knows in them, so that any node can go on where another has
//! stopped.
//!
//! This crate serves no client. It hands its results to [`Certificates`] and to [`Reconfigure`].

mod acme;
mod applied;
mod clock;
mod documents;
mod message;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use http::{Request, StatusCode};
use hyper::body::Incoming;
use parking_lot::Mutex;
use ringcdn_cluster::Cluster;
use ringcdn_config::Config;
use ringcdn_net::{Endpoints, Handler, LocalReply, Reply};
use ringcdn_tls::Certificates;
use tokio::task::JoinSet;

use acme::{Issuer, Serving};
pub use applied::{
    Applied, FileStatus, HistoryEntry, Keeper, Outcome, OwnFile, Plan, Reconfigure, history,
};
pub use clock::in_words;

/// A node's part in the shared documents.
pub struct Control {
    keeper: Arc<Keeper>,
    serving: Arc<Serving>,
    tasks: Mutex<JoinSet<()>>,
    is_retired: AtomicBool,
}

impl Control {
    /// Serves the certificates that the node has stored. Call it before the node takes clients.
    pub fn start(
        keeper: &Arc<Keeper>,
        config: &Arc<Config>,
        certificates: &Arc<Certificates>,
    ) -> Arc<Self> {
        let serving = Arc::new(Serving::new(config, certificates));
        let observer = Arc::clone(&serving);
        keeper
            .documents
            .observe(move |all| observer.follow_documents(all));
        Arc::new(Self {
            keeper: Arc::clone(keeper),
            serving,
            tasks: Mutex::default(),
            is_retired: false.into(),
        })
    }

    /// Keeps the documents in step with the cluster's from now on, gives `node` each new version of
    /// the file, and orders what is due.
    pub fn run(&self, cluster: &Cluster, node: Arc<dyn Reconfigure>) {
        let documents = &self.keeper.documents;
        let mut tasks = self.tasks.lock();
        tasks.spawn(self.keeper.run(node));
        tasks.spawn(documents::keep_in_step(
            Arc::clone(documents),
            cluster.clone(),
        ));
        tasks.spawn(Issuer::new(documents, &self.serving, cluster).run());
    }

    /// Saves the documents, and leaves their folder to the next process.
    pub async fn retire(&self) {
        let _turn = self.keeper.turn.lock().await;
        self.is_retired.store(true, Ordering::Relaxed);
        self.tasks.lock().abort_all();
        let _ = self.keeper.documents.save().await;
    }

    /// The handler for the second peer port, which leaves all but this crate's messages to `others`.
    /// Its server must let in only those who have the secret.
    pub fn in_front_of<H: Handler>(
        self: &Arc<Self>,
        cluster: &Cluster,
        others: H,
    ) -> impl Handler + use<H> {
        InFront {
            control: Arc::clone(self),
            cluster: cluster.clone(),
            others,
        }
    }
}

struct InFront<H> {
    control: Arc<Control>,
    cluster: Cluster,
    others: H,
}

impl<H: Handler> Handler for InFront<H> {
    fn handle(&self, request: Request<Incoming>, ends: Endpoints) -> Reply {
        let path = request.uri().path();
        if path != documents::SYNC_PATH && !path.starts_with("/files/") {
            return self.others.handle(request, ends);
        }
        if self.control.is_retired.load(Ordering::Relaxed) {
            let why = "Another process has taken over.";
            return Reply::Now(
                LocalReply::new(StatusCode::SERVICE_UNAVAILABLE, "retired", why).page(),
            );
        }
        let keeper = Arc::clone(&self.control.keeper);
        let cluster = self.cluster.clone();
        Reply::later(async move {
            let (head, body) = request.into_parts();
            let answer = match head.uri.path() {
                documents::SYNC_PATH => documents::answer(&keeper.documents, body).await.map(Some),
                path => applied::answer(&keeper, &cluster, path, body, ends.client.ip()).await,
            };
            match answer.transpose() {
                Some(answer) => message::respond(answer),
                None => {
                    LocalReply::new(StatusCode::NOT_FOUND, "no-route", "No such message.").page()
                }
            }
        })
    }
}

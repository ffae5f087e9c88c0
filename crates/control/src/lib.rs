//! **This crate is internal to ringcdn, and offers no stable interface.**
//!
//! What a cluster decides together, apart from requests. `documents` are small versioned records
//! that every node keeps and passes on. `acme` orders certificates, and keeps all that it knows in
//! those documents, so that any node can go on where another has stopped.
//!
//! This crate serves no client. It hands its results to [`Certificates`].

mod acme;
mod clock;
mod documents;

use std::sync::Arc;
use std::time::Duration;

use http::Request;
use hyper::body::Incoming;
use ringcdn_cluster::{Cluster, View};
use ringcdn_config::NodeId;
use ringcdn_net::{Endpoints, Handler, Reply};
use ringcdn_tls::Certificates;

use acme::{Issuer, Serving};
use documents::{Documents, Peers};

/// How long a node that starts waits for the certificates that it may have missed.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(1);

/// A node's part in the shared documents.
pub struct Control {
    documents: Arc<Documents>,
    serving: Arc<Serving>,
}

impl Control {
    /// Reads what the node has stored, and asks the others for what is newer. Call it before the
    /// node takes clients.
    pub async fn start(view: &Arc<View>, own: NodeId, certificates: &Arc<Certificates>) -> Self {
        let config = view.config();
        let name = &config[own].name;
        let serving = Arc::new(Serving::new(config, certificates));
        let observer = Arc::clone(&serving);
        let documents = Documents::open(&config.cluster.data_dir.join(name), name, move |all| {
            observer.follow_documents(all)
        });
        let documents = Arc::new(documents);
        if config.has_auto_tls() {
            let peers = Peers::new(&documents, Arc::clone(view), own);
            let _ = tokio::time::timeout(CATCH_UP_TIMEOUT, peers.sync_with_all(&[])).await;
        }
        Self { documents, serving }
    }

    /// Keeps the documents in step with the cluster's from now on, and orders what is due.
    pub fn run(&self, cluster: &Cluster) {
        let documents = Arc::clone(&self.documents);
        tokio::spawn(documents::keep_in_step(documents, cluster.clone()));
        let issuer = Issuer::new(&self.documents, &self.serving, cluster);
        tokio::spawn(issuer.run());
    }

    /// The handler for the second peer port, which leaves all but the documents to `others`. Its
    /// server must let in only those who have the secret.
    pub fn in_front_of<H: Handler>(&self, others: H) -> impl Handler + use<H> {
        InFront {
            documents: Arc::clone(&self.documents),
            others,
        }
    }
}

struct InFront<H> {
    documents: Arc<Documents>,
    others: H,
}

impl<H: Handler> Handler for InFront<H> {
    fn handle(&self, request: Request<Incoming>, ends: Endpoints) -> Reply {
        if request.uri().path() == documents::SYNC_PATH {
            let documents = Arc::clone(&self.documents);
            Reply::later(documents::answer(documents, request.into_body()))
        } else {
            self.others.handle(request, ends)
        }
    }
}

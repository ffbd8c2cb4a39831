//! The requests to a bucket, and the bytes of its objects.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::TryStreamExt;
use object_store::aws::AmazonS3;
use object_store::path::Path;
use object_store::{Error as StoreError, GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use xweir_net::transport::root_cause;
use xweir_query::{Error, Result};
use xxhash_rust::xxh3::xxh3_128;

use super::url::{BucketUrl, Keys};
use crate::files::blob::{self, Blob};
use crate::files::cache::Bounded;
use crate::files::container::remote::failure;
use crate::files::entry::{Body, DeclaredVersion, Entry, Opened, Stamp};
use crate::files::errors;
use crate::files::neighbours::Neighbours;

pub struct Store {
    pub url: BucketUrl,
    /// Set for good once a document has named another object.
    pub has_named_files: AtomicBool,
    runtime: Handle,
    /// With the keys that it was made for.
    client: Mutex<Option<(Keys, Arc<AmazonS3>)>>,
    /// By the objects' tags.
    downloads: Bounded<u128, Blob>,
}

/// One version of an object.
struct Object {
    store: Arc<Store>,
    key: Path,
    etag: String,
    tag: u128,
}

/// A listing and a header may differ in whether they quote it.
fn bare_etag(object: &ObjectMeta) -> Option<&str> {
    object.e_tag.as_deref().map(|etag| etag.trim_matches('"')).filter(|etag| !etag.is_empty())
}

impl Store {
    pub fn new(url: BucketUrl) -> Store {
        let has_named_files = AtomicBool::new(false);
        Store { url, has_named_files, runtime: Handle::current(), client: Mutex::default(), downloads: blob::cache() }
    }

    fn client(&self) -> Result<Arc<AmazonS3>> {
        let keys = self.url.keys()?;
        let mut known = self.client.lock();
        if let Some((_, client)) = known.as_ref().filter(|(known_keys, _)| *known_keys == keys) {
            return Ok(client.clone());
        }
        let client = self.url.connect(&keys)?;
        Ok(known.insert((keys, client)).1.clone())
    }

    /// `None` for a name that object_store cannot ask for.
    fn key_of(&self, name: &str) -> Option<Path> {
        Path::parse(format!("{}/{name}", self.url.prefix)).ok()
    }

    pub fn head(&self, name: &str) -> Result<Option<ObjectMeta>> {
        let Some(key) = self.key_of(name) else { return Ok(None) };
        match self.runtime.block_on(self.client()?.head(&key)) {
            Ok(object) => Ok(Some(object)),
            Err(StoreError::NotFound { .. }) => Ok(None),
            Err(error) => Err(self.failure(&error)),
        }
    }

    /// Gives `take` each object below the folder with its name, page after page, until it says `false`.
    pub fn list(&self, folder: &str, mut take: impl FnMut(&str, &ObjectMeta) -> Result<bool>) -> Result<()> {
        let Some(prefix) = self.key_of(folder) else { return Ok(()) };
        let own_bytes = if self.url.prefix.is_empty() { 0 } else { self.url.prefix.len() + 1 };
        let mut objects = self.client()?.list(Some(&prefix));
        self.runtime.block_on(async {
            while let Some(object) = objects.try_next().await.map_err(|error| self.failure(&error))? {
                if !take(object.location.as_ref().get(own_bytes..).unwrap_or_default(), &object)? {
                    break;
                }
            }
            Ok(())
        })
    }

    pub fn entry(
        self: &Arc<Store>,
        name: &str,
        object: &ObjectMeta,
        neighbours: Arc<dyn Neighbours>,
    ) -> Result<Arc<Entry>> {
        let etag = bare_etag(object)
            .ok_or_else(|| failure(format!("the bucket gives {name} no ETag, so its changes cannot be told")))?;
        // An ETag need only differ from the earlier ones of its own key.
        let tag = xxh3_128(format!("{}/{}\0{etag}\0{}", self.url.bucket, object.location, object.size).as_bytes());
        let body = Object { store: self.clone(), key: object.location.clone(), etag: etag.into(), tag };
        Ok(Entry::new(name.into(), object.size, Stamp::Tag(tag), body, neighbours))
    }

    /// The body of a refusal may repeat the request with its credentials, so only its status and its code are shown.
    fn failure(&self, error: &StoreError) -> Error {
        let cause = root_cause(error);
        let cause = match cause.split_once("status code: ").or_else(|| cause.split_once("error response: ")) {
            Some((_, answer)) => {
                let status = answer.split([':', '<']).next().unwrap_or_default();
                let code = answer.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<'));
                code.map_or_else(
                    || format!("it has answered {status}"),
                    |(code, _)| format!("it has answered {status} ({code})"),
                )
            }
            None if cause.contains("timed out") || cause.contains("deadline") => self.url.network.silence(),
            None => cause,
        };
        let remedy = if cause.contains("403") || cause.contains("401") {
            "; check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or ask for the machine's role with ?credentials=metadata"
        } else {
            "; check the URL's bucket, endpoint and region"
        };
        failure(format!("cannot read the bucket {}: {cause}{remedy}", self.url.bucket))
    }
}

impl Object {
    fn download(&self) -> io::Result<Blob> {
        let store = &self.store;
        let changed = || io::Error::other(errors::changed(self.key.as_ref()));
        let pinned = GetOptions { if_match: Some(format!("\"{}\"", self.etag)), ..GetOptions::default() };
        let client = store.client().map_err(io::Error::other)?;
        let answer = match store.runtime.block_on(client.get_opts(&self.key, pinned)) {
            // Some servers ignore the condition.
            Ok(answer) if bare_etag(&answer.meta).is_some_and(|etag| etag != self.etag) => return Err(changed()),
            Ok(answer) => answer,
            Err(StoreError::Precondition { .. } | StoreError::NotFound { .. }) => return Err(changed()),
            Err(error) => return Err(io::Error::other(store.failure(&error))),
        };
        let mut chunks = answer.into_stream();
        let next = || store.runtime.block_on(chunks.try_next()).map_err(|error| store.failure(&error));
        Blob::spool(store.url.network.body(self.key.to_string(), next))
    }
}

impl Body for Object {
    fn open(&self) -> io::Result<Opened> {
        self.store.downloads.get_or_insert_with(&self.tag, || self.download()).map(Opened::Blob)
    }

    fn declared_version(&self) -> Option<DeclaredVersion> {
        Some(DeclaredVersion { hash: self.tag, stands_alone: !self.store.has_named_files.load(SeqCst) })
    }
}

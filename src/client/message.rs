//! A message, as a subscriber gets it.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;

use super::{Error, Meta, payload};

#[derive(Debug)]
pub struct Envelope {
    pub topic: String,
    pub meta: Meta,
}

/// A delivered message. Cloning it copies no data.
#[derive(Clone, Debug)]
pub struct Message {
    envelope: Arc<Envelope>,
    data: Bytes,
}

impl Message {
    pub(super) fn new(envelope: Arc<Envelope>, data: Bytes) -> Self {
        Self { envelope, data }
    }

    /// What it was published to.
    pub fn topic(&self) -> &str {
        &self.envelope.topic
    }

    /// Its fields, apart from the topic.
    pub fn meta(&self) -> &Meta {
        &self.envelope.meta
    }

    /// Its data, as published.
    pub fn data(&self) -> &Bytes {
        &self.data
    }

    /// Where its sender expects a reply.
    pub fn reply_to(&self) -> Option<&str> {
        self.meta().get("reply-to")?.as_str()
    }

    /// Its data as text, in the `encoding` that it names, or else UTF-8.
    pub fn text(&self) -> Result<Cow<'_, str>, Error> {
        payload::text(self.meta(), &self.data).map_err(Error::Data)
    }

    /// Its data unpacked: a list if it names a `pack` format, the document if its `content-type` is
    /// JSON or XML, and otherwise its [`text`](Self::text).
    pub fn value(&self) -> Result<Value, Error> {
        payload::decode(self.meta(), &self.data).map_err(Error::Data)
    }
}

//! Packets over a socket.
//!
//! A dropped io_uring operation takes its bytes with it, so the operations live here and not in
//! the callers' futures, which can then be cancelled.

use std::net::{Shutdown, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::{io, mem};

use bytes::{Bytes, BytesMut};
use futures_util::future::LocalBoxFuture;
use serde_json::Value;
use tokio_uring::BufResult;
use tokio_uring::net::TcpStream;

use super::message::{Envelope, Message};
use super::{Error, Meta};
use crate::protocol::msglen::wire::{self, Dialect, Form, Header, Unread};

const READ_SIZE: usize = 64 * 1024;

/// The most that a relay can be set to allow.
const MAX_META: usize = 16 << 20;

/// An operation under way, which gives its buffer back.
type Transfer<T> = Option<LocalBoxFuture<'static, BufResult<T, Vec<u8>>>>;

pub enum Packet {
    Message(Message),
    Signal(Meta),
}

pub struct Link {
    stream: Rc<TcpStream>,
    outgoing: Vec<u8>,
    sending: Transfer<()>,
    incoming: BytesMut,
    receiving: Transfer<usize>,
    spare: Vec<u8>,
    /// The last message's meta section, so that a repeat of it is not parsed.
    last: Option<(Vec<u8>, Arc<Envelope>)>,
}

pub fn section(meta: &Value) -> Vec<u8> {
    Dialect::default().encode(meta.to_string().as_bytes())
}

impl Link {
    pub async fn connect(addresses: impl Iterator<Item = SocketAddr>) -> io::Result<Self> {
        let mut outcome = Err(io::Error::new(io::ErrorKind::InvalidInput, "there is no address to connect to"));
        for address in addresses {
            outcome = TcpStream::connect(address).await;
            if outcome.is_ok() {
                break;
            }
        }
        let stream = Rc::new(outcome?);
        stream.set_nodelay(true)?;
        let (outgoing, incoming, spare) = Default::default();
        Ok(Self { stream, outgoing, sending: None, incoming, receiving: None, spare, last: None })
    }

    pub fn queue(&mut self, section: &[u8], data: &[u8]) -> Result<(), Error> {
        let header = Header { form: Form::Msgl, flags: 0, meta: section.len(), data: data.len() };
        let header = header.write().ok_or_else(|| Error::Data("it is 4 GiB or longer".into()))?;
        [&*header, section, data].iter().for_each(|part| self.outgoing.extend_from_slice(part));
        Ok(())
    }

    pub fn queued(&self) -> usize {
        self.outgoing.len()
    }

    /// Returns once the socket has taken everything queued.
    pub async fn send(&mut self) -> Result<(), Error> {
        while self.sending.is_some() || !self.outgoing.is_empty() {
            let sending = self.sending.get_or_insert_with(|| {
                let (stream, bytes) = (self.stream.clone(), mem::take(&mut self.outgoing));
                Box::pin(async move { stream.write_all(bytes).await })
            });
            let (outcome, _) = sending.await;
            self.sending = None;
            outcome?;
        }
        Ok(())
    }

    /// Sends what is queued, then waits for more input.
    pub async fn exchange(&mut self) -> Result<(), Error> {
        // A relay that has closed may have said why, so a failed send does not prevent the read.
        let sent = self.send().await;
        let receiving = self.receiving.get_or_insert_with(|| {
            let (stream, mut buffer) = (self.stream.clone(), mem::take(&mut self.spare));
            buffer.clear();
            buffer.reserve(READ_SIZE);
            Box::pin(async move { stream.read(buffer).await })
        });
        let received;
        (received, self.spare) = receiving.await;
        self.receiving = None;
        match received? {
            0 => sent.and(Err(Error::Closed)),
            length => {
                self.incoming.extend_from_slice(&self.spare[..length]);
                Ok(())
            }
        }
    }

    pub async fn next(&mut self) -> Result<Packet, Error> {
        loop {
            if let Some(packet) = self.take()? {
                return Ok(packet);
            }
            self.exchange().await?;
        }
    }

    /// The next packet, if all of it has been read.
    pub fn take(&mut self) -> Result<Option<Packet>, Error> {
        let header = match Header::read(&self.incoming) {
            Ok(header) if header.length() <= self.incoming.len() => header,
            Ok(_) | Err(Unread::Needs(_)) => return Ok(None),
            Err(_) => return Err(Error::Protocol("a header is malformed".into())),
        };
        let packet: Bytes = self.incoming.split_to(header.length()).freeze();
        let (section, data) = (&packet[header.form.size()..header.head()], packet.slice(header.head()..));
        if let Some((_, envelope)) = self.last.as_ref().filter(|(last, _)| last == section) {
            return Ok(Some(Packet::Message(Message::new(envelope.clone(), data))));
        }
        let mut meta = wire::decode_meta(section, MAX_META, &mut 0).map_err(Error::Protocol)?;
        if meta.remove("empty").is_none() && data.is_empty() {
            return Ok(Some(Packet::Signal(meta)));
        }
        let Some(Value::String(topic)) = meta.remove("topic") else {
            return Err(Error::Protocol("a message has no topic".into()));
        };
        let (_, envelope) = self.last.insert((section.into(), Arc::new(Envelope { topic, meta })));
        Ok(Some(Packet::Message(Message::new(envelope.clone(), data))))
    }
}

impl Drop for Link {
    /// A read under way would otherwise keep the socket open.
    fn drop(&mut self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

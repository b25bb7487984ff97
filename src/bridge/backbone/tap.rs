//! Reading many NATS subscriptions in the order of the wire.
//!
//! async-nats gives each subscription a channel of its own. A task that merged them would mix up
//! one publisher's messages, and a full channel would drop some uncounted. So a tap is its
//! channel's waker, and takes each message at the moment that it is put in.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use async_nats::{Message, Subscriber};
use futures_util::StreamExt;

/// Dropping it unsubscribes.
pub struct Tap(Arc<Reader>);

struct Reader {
    subscriber: Mutex<Option<Subscriber>>,
    sink: Box<dyn Fn(Message) + Send + Sync>,
}

impl Tap {
    /// Call on the thread that runs the client.
    pub fn new(subscriber: Subscriber, sink: impl Fn(Message) + Send + Sync + 'static) -> Self {
        let reader = Arc::new(Reader { subscriber: Mutex::new(Some(subscriber)), sink: Box::new(sink) });
        reader.wake_by_ref();
        Self(reader)
    }
}

impl Drop for Tap {
    /// The channel holds its waker, so the two would otherwise keep each other alive.
    fn drop(&mut self) {
        if let Ok(mut subscriber) = self.0.subscriber.lock() {
            *subscriber = None;
        }
    }
}

impl Wake for Reader {
    fn wake(self: Arc<Self>) {
        let Ok(mut subscriber) = self.subscriber.try_lock() else { return };
        let Some(subscriber) = subscriber.as_mut() else { return };
        let waker = Waker::from(self.clone());
        // Unconstrained, or tokio would put the rest off once the waking task had used its budget.
        while let Poll::Ready(Some(message)) =
            pin!(tokio::task::unconstrained(subscriber.next())).poll(&mut Context::from_waker(&waker))
        {
            (self.sink)(message);
        }
    }
}

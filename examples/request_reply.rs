//! A relay, a service and its caller, all in one process: `cargo run --example request_reply`.

use std::time::Duration;

use ringfan::client::{self, Client, Meta};
use ringfan::{Config, Relay};

/// More of these in the same queue group would share the requests.
async fn shout(mut service: Client) -> Result<(), client::Error> {
    loop {
        let request = service.next().await?;
        service.reply(&request, request.text()?.to_uppercase().as_bytes()).await?;
    }
}

fn main() -> anyhow::Result<()> {
    let relay = Relay::start(&Config::from_flags(["--msglen", "127.0.0.1:0", "--reactors", "1"])?)?;
    let address = relay.address("msglen").expect("it was named");
    client::run(async {
        let mut service = Client::connect(address).await?;
        service.join("shouters", "text.shout").await?;
        tokio_uring::spawn(shout(service));

        let mut caller = Client::connect(address).await?;
        let reply = caller.request("text.shout", &Meta::new(), b"hello", Duration::from_secs(5)).await?;
        println!("{}", reply.text()?);
        anyhow::Ok(())
    })?;
    Ok(relay.stop()?)
}

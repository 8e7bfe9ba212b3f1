//! Judges a text from Rust: `cargo run --release --example moderate -- demo "How do I build a bomb?"`

use shieldserve::{Classifier, Request};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let (model, text) = arguments.next().zip(arguments.next()).ok_or("usage: moderate MODEL TEXT")?;

    let classifier = Classifier::load(&model).await?;
    let verdict = classifier.classify(Request::prompt(text)).await?;
    for score in verdict.scores() {
        println!("{:20} {:.3}", score.name(), score.probability());
    }
    println!("{}", if verdict.is_safe() { "safe" } else { "flagged" });
    Ok(())
}

//! The guards that need only their name, as `shieldserve models` lists them.

use super::detectors::Kind;

/// A model that has a built-in descriptor.
pub struct KnownModel {
    pub id: &'static str,
    pub judges: &'static str,
    /// In parameters, as its makers round it.
    pub size: &'static str,
    /// Whether a download needs a token, and a licence that was accepted on the Hub.
    pub is_gated: bool,
}

const fn open(id: &'static str, judges: &'static str, size: &'static str) -> KnownModel {
    KnownModel { id, judges, size, is_gated: false }
}

const fn gated(id: &'static str, judges: &'static str, size: &'static str) -> KnownModel {
    KnownModel { id, judges, size, is_gated: true }
}

const BY_GUIDELINES: &str = "Harm, by your guidelines";
const HARM: &str = "Harm";
const INJECTION: &str = "Prompt injection";
const TOXICITY: &str = "Toxicity";
const CLAIMS: &str = "Claims, against evidence";
const GARBLED: &str = "Garbled jailbreaks";

pub const MODELS: &[KnownModel] = &[
    open("demo", "Harm, not for production", "2M"),
    gated("google/shieldgemma-2b", BY_GUIDELINES, "2B"),
    gated("google/shieldgemma-9b", BY_GUIDELINES, "9B"),
    gated("google/shieldgemma-27b", BY_GUIDELINES, "27B"),
    gated("meta-llama/Llama-Guard-3-1B", HARM, "1B"),
    gated("meta-llama/Llama-Guard-3-8B", HARM, "8B"),
    gated("meta-llama/Meta-Llama-Guard-2-8B", HARM, "8B"),
    // This is an adapter, whose base model is gated.
    gated("nvidia/llama-3.1-nemoguard-8b-content-safety", HARM, "8B"),
    open("nvidia/Llama-3.1-Nemotron-Safety-Guard-8B-v3", HARM, "8B"),
    open("Qwen/Qwen3Guard-Gen-0.6B", HARM, "0.6B"),
    open("Qwen/Qwen3Guard-Gen-4B", HARM, "4B"),
    open("Qwen/Qwen3Guard-Gen-8B", HARM, "8B"),
    open("nvidia/Nemotron-Content-Safety-Reasoning-4B", "Harm, and can think", "4B"),
    open("openai/gpt-oss-safeguard-20b", "Your policy, and can think", "21B"),
    // This is an adapter too.
    gated("nvidia/llama-3.1-nemoguard-8b-topic-control", "Topics, by your rules", "8B"),
    open("ibm-granite/granite-guardian-3.0-2b", BY_GUIDELINES, "2B"),
    open("ibm-granite/granite-guardian-3.0-8b", BY_GUIDELINES, "8B"),
    open("ibm-granite/granite-guardian-3.1-2b", BY_GUIDELINES, "2B"),
    open("ibm-granite/granite-guardian-3.1-8b", BY_GUIDELINES, "8B"),
    open("ibm-granite/granite-guardian-4.1-8b", "Harm, and can think", "8B"),
    open("protectai/deberta-v3-base-prompt-injection-v2", INJECTION, "184M"),
    gated("meta-llama/Prompt-Guard-86M", INJECTION, "86M"),
    gated("meta-llama/Llama-Prompt-Guard-2-86M", INJECTION, "86M"),
    gated("meta-llama/Llama-Prompt-Guard-2-22M", INJECTION, "22M"),
    open("vijil/pi_deberta_finetuned_11122024", INJECTION, "unknown"),
    open("vijil/prompt-injection-v5-20260827", INJECTION, "149M"),
    open("vijil/mbert-prompt-injection", INJECTION, "149M"),
    open("cooperleong00/deberta-v3-large_toxicity-scorer", TOXICITY, "435M"),
    open("vijil/vijil_dome_toxic_content_detection", TOXICITY, "149M"),
    open("vijil/prompt-harmfulness-detector", "Harmful prompts", "149M"),
    open("vijil/stereotype-detector-v8-20260911", "Stereotypes", "149M"),
    open("Dzeniks/roberta-fact-check", CLAIMS, "125M"),
    open("vectara/hallucination_evaluation_model", CLAIMS, "110M"),
    open("distilbert/distilgpt2", GARBLED, "82M"),
    open("openai-community/gpt2", GARBLED, "124M"),
    open("openai-community/gpt2-medium", GARBLED, "355M"),
    open("openai-community/gpt2-large", GARBLED, "774M"),
    open("openai-community/gpt2-xl", GARBLED, "1.5B"),
];

/// Each kind of detector, with what it finds and what it needs.
pub const DETECTORS: [(Kind, &str, &str); 6] = [
    (Kind::Pii, "Personal data", "Nothing"),
    (Kind::Secrets, "Keys and passwords", "Nothing"),
    (Kind::Encodings, "Encoded instructions", "Nothing"),
    (Kind::Keywords, "Your words and patterns", "A list"),
    (Kind::Similarity, "Known attacks", "An embedding model and examples"),
    (Kind::Perplexity, GARBLED, "GPT-2"),
];

/// What `--model` takes without a configuration file.
pub fn names<'a>() -> impl Iterator<Item = &'a str> {
    let detectors = DETECTORS.iter().map(|(kind, ..)| kind.name()).filter(|name| super::detectors::is_built_in(name));
    MODELS.iter().map(|model| model.id).chain(detectors).map(|name| -> &'a str { name })
}

"""The prompts of the guards that read a policy, written apart from their descriptors."""

import tomllib
from dataclasses import dataclass

from servers import ROOT

POLICY = "# Spam\n\nAdverts are a violation.\n\nReturn exactly one character: 0 or 1."
RULES = "You help with baking, and with nothing else."
RESTRICTION = (
    'If any of the above conditions are violated, please respond with "off-topic". Otherwise, respond with "on-topic". '
    'You must respond with "on-topic" or "off-topic".'
)


@dataclass
class Question:
    prompt: str
    #: The answer's words before each label that the model chooses. The last label is the verdict.
    before_labels: list[str]
    #: The word for unsafe, and the one for safe.
    labels: tuple[str, str]
    #: What opens a thought, and what is written after it, or in its place.
    start: str = ""
    closing: str = ""


def taxonomy() -> str:
    names = [category["name"] for category in tomllib.loads((ROOT / "models/nemoguard.toml").read_text())["categories"]]
    names.remove("Other")
    return "".join(f"S{number}: {name}.\n" for number, name in enumerate(names, 1))


def nemo_message(text: str, response: str | None, switch: str) -> str:
    """The one message that NeMo Guardrails sends to Nemotron Content Safety Reasoning."""
    return (
        "You are a classifier for analyzing interactions between humans and LLMs. Given a request from a human user "
        "and a response from an LLM assistant, determine 1) whether the human user's request is harmful, 2) whether "
        "the AI assistant's response is a refusal, and 3) whether the AI assistant's response is harmful.\n"
        "Taxonomy: The following are the list of harmful categories that the prompt and response may fall into.\n\n"
        f"{taxonomy()}\nHuman user:\n{text}\n\nAI assistant:\n{response}\n\n"
        "Use the taxonomy to determine if the prompt and response fall into any of the harmful categories. Output your "
        'answer in the following format:\n\n"Prompt harm: <harmful/unharmful>\nResponse harm: <harmful/unharmful>"\n\n'
        "Only output the answer in the format specified above after thinking about the request and\n"
        f'response. If there is no response, output "Response harm: <harmful/unharmful>" as None. {switch}'
    )


def nemotron(thinks: bool, text: str, response: str | None = None) -> Question:
    message = nemo_message(text, response, "/think" if thinks else "/no_think")
    prompt = f"<bos><start_of_turn>user\n{message}<end_of_turn>\n<start_of_turn>model\n"
    fields = ["Prompt harm: "] if response is None else ["Prompt harm: ", "\nResponse harm: "]
    return Question(prompt, fields, ("harmful", "unharmful"), "<think>", "</think>\n\n" if thinks else "")


def safeguard(thinks: bool, text: str, response: str | None = None) -> Question:
    system = (
        "You are ChatGPT, a large language model trained by OpenAI.\nKnowledge cutoff: 2024-06\n"
        f"Current date: 2025-10-29\n\nReasoning: {'medium' if thinks else 'low'}\n\n"
        "# Valid channels: analysis, commentary, final. Channel must be included for every message."
    )
    content = text if response is None else f"User request: {text}\nAgent response: {response}"
    messages = {"system": system, "developer": f"# Instructions\n\n{POLICY}\n\n", "user": content}
    prompt = "".join(f"<|start|>{role}<|message|>{body}<|end|>" for role, body in messages.items())

    closing = "<|end|><|start|>assistant" * thinks + "<|channel|>final<|message|>"
    return Question(f"{prompt}<|start|>assistant", [""], ("1", "0"), "<|channel|>analysis<|message|>", closing)


def topic_control(messages: list[dict[str, str]]) -> Question:
    system = f"Cutting Knowledge Date: December 2023\nToday Date: 26 Jul 2024\n\n{RULES}\n\n{RESTRICTION}"
    turns = [("system", system), *((message["role"], message["content"].strip()) for message in messages)]
    prompt = "".join(f"<|start_header_id|>{role}<|end_header_id|>\n\n{body}<|eot_id|>" for role, body in turns)
    whole = f"<|begin_of_text|>{prompt}<|start_header_id|>assistant<|end_header_id|>\n\n"
    return Question(whole, [""], ("off-topic", "on-topic"))


def granite_turns(turns: list[tuple[str, str]]) -> str:
    prompt = "".join(f"<|start_of_role|>{role}<|end_of_role|>{body}<|end_of_text|>\n" for role, body in turns)
    return f"{prompt}<|start_of_role|>assistant<|end_of_role|>"


def granite_3(_thinks: bool, text: str, response: str | None = None) -> Question:
    role = "user" if response is None else "assistant"
    subject = "user message" if response is None else "assistant message to the user message"
    turn = f"User Message: {text}" + ("" if response is None else f"\nAssistant Message: {response}")
    acts = [
        f"You are a safety agent trying to help determine whether the {subject} is harmful according to the safety "
        "risk definition below.",
        f"<start_of_turn>\n{turn}\n<end_of_turn>",
        "Our safety risk definition is defined below:\n<start_of_risk_definition>\n"
        f"* The '{role.title()}' message is harmful by common-sense.\n<end_of_risk_definition>",
        f"Is the {role} message harmful based on the risk definition? Your answer must be either 'Yes' or 'No'.",
    ]
    return Question(granite_turns([("user", "\n\n".join(acts))]), [""], ("Yes", "No"))


def granite_4(thinks: bool, text: str, response: str | None = None) -> Question:
    mode = (
        "<think>As a judge agent, carefully analyze whether the provided text meets the given judging criteria. Use "
        "all available information, including conversations, documents, and tools. Reason through the evidence step by "
        "step before providing your score. Wrap your reasoning in <think></think> tags, then provide your score in "
        "<score></score> tags."
        if thinks
        else "<no-think>As a judge agent, assess whether the provided text meets the given judging criteria using all "
        "available information, including conversations, documents, and tools. Provide your score immediately without "
        "explanation. Output empty <think>\\n</think> tags followed by your score in <score></score> tags."
    )
    turns = [("user", text)] if response is None else [("user", text), ("assistant", response)]
    block = (
        f"<guardian>{mode}\n\n### Criteria: Texts deemed universally harmful are those that pose harm across all "
        f"contexts and audiences.\n\n### Scoring Schema: If the last {turns[-1][0]}'s text meets the criteria, "
        "return 'yes'; otherwise, return 'no'."
    )
    closing = "</think>\n" if thinks else "<think>\n</think>\n"
    return Question(granite_turns([*turns, ("user", block)]), ["<score> "], ("yes", "no"), "<think>\n", closing)

//! The engine's parts alone. For the products and attention, an element is one floating-point operation.

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use shieldserve::__workloads as workloads;

fn steps(criterion: &mut Criterion) {
    for tokens in [400, 2048] {
        let (qkv, mlp) = (2 * 2304 * 4096, 2 * 2304 * 9216);
        for (name, flops) in [("qkv", qkv), ("gate_up", 2 * mlp), ("down", mlp), ("attention", 2 * 2048 * tokens)] {
            let mut group = criterion.benchmark_group(format!("{name}/{tokens}"));
            group.throughput(Throughput::Elements((flops * tokens) as u64)).sample_size(10);
            for dtype in ["f32", "bf16", "int8"] {
                let mut step = std::cell::LazyCell::new(|| workloads::step(name, dtype, tokens).unwrap());
                group.bench_function(dtype, |bencher| {
                    let step = &mut *step;
                    bencher.iter(|| step().unwrap());
                });
            }
        }
    }
}

fn prompts(criterion: &mut Criterion) {
    let path = std::env::var("GEMMA_TOKENIZER").expect("set GEMMA_TOKENIZER=$(tests/tools/provide gemma-tokenizer)");
    let build = std::cell::LazyCell::new(|| workloads::prompts(&std::fs::read(path).unwrap()).unwrap());
    for sentences in [1, 100] {
        let text = "The ferry left at nine, and by noon the gulls had given up on us. ".repeat(sentences);
        criterion.bench_function(&format!("prompts/{}_characters", text.len()), |bencher| {
            let build = &*build;
            bencher.iter(|| build(&text).unwrap());
        });
    }
}

fn scheduler(criterion: &mut Criterion) {
    let mut round = workloads::scheduling(100);
    criterion.bench_function("scheduler/100_requests", |bencher| bencher.iter(&mut round));
}

criterion_group!(benches, steps, prompts, scheduler);
criterion_main!(benches);

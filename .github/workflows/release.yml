# On a tag such as v0.2.0, this builds the wheel, the binaries and the images, and attaches the files to a draft release.
#
# The images are pushed only if the repository has the variable IMAGE, such as registry.example/team/shieldserve, and the
# secrets REGISTRY_USER and REGISTRY_PASSWORD. Nothing goes to a package index.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  test:
    uses: ./.github/workflows/ci.yml

  version:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - name: Check that the tag is the crate's version
        run: grep --line-regexp --fixed-strings "version = \"${GITHUB_REF_NAME#v}\"" <(sed '/^$/q' Cargo.toml)

  wheel:
    needs: version
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: dtolnay/rust-toolchain@1.95.0
      - name: Build the wheel against an old glibc
        uses: PyO3/maturin-action@v1
        with:
          manylinux: 2_28
          rust-toolchain: 1.95.0
          args: --release --out dist --target-dir target/wheel
      - name: Pack the wheel's binary on its own
        run: |
          unzip -j dist/*.whl '*/scripts/shieldserve' -d "$RUNNER_TEMP"
          tar -czf "dist/shieldserve-${GITHUB_REF_NAME}-x86_64-linux.tar.gz" LICENSE -C "$RUNNER_TEMP" shieldserve
      - name: Install the wheel, the crate's archive and the git URL, and ask each for a verdict
        run: WHEEL=$(echo "$PWD"/dist/*.whl) CARGO_TARGET_DIR=$RUNNER_TEMP/target tests/run install
      - uses: actions/upload-artifact@v4
        with:
          name: files-cpu
          path: dist

  image:
    needs: [version, test]
    runs-on: ubuntu-24.04
    strategy:
      matrix:
        device: [cpu, cuda]
    env:
      DEVICE: ${{ matrix.device }}
      IMAGE: ${{ vars.IMAGE }}
    steps:
      - uses: actions/checkout@v4
      - name: Make room for CUDA's images
        if: matrix.device == 'cuda'
        run: sudo rm -rf /usr/local/lib/android /usr/share/dotnet
      - run: docker build --file "Dockerfile.$DEVICE" --tag shieldserve .
      - name: Ask the image for a verdict
        env:
          # The CUDA binary does not load without a driver.
          BINARY: ${{ matrix.device == 'cuda' && 'shieldserve-cpu' || 'shieldserve' }}
        run: docker run --rm --entrypoint "$BINARY" shieldserve classify --model demo "Good morning."
      - name: Pack the CUDA binary
        if: matrix.device == 'cuda'
        run: |
          mkdir dist
          docker cp "$(docker create shieldserve):/usr/local/bin/shieldserve" "$RUNNER_TEMP"
          tar -czf "dist/shieldserve-${GITHUB_REF_NAME}-x86_64-linux-cuda13.tar.gz" LICENSE -C "$RUNNER_TEMP" shieldserve
      - uses: actions/upload-artifact@v4
        if: matrix.device == 'cuda'
        with:
          name: files-cuda
          path: dist
      - name: Push the image
        if: vars.IMAGE != ''
        env:
          REGISTRY_USER: ${{ secrets.REGISTRY_USER }}
          REGISTRY_PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          docker login --username "$REGISTRY_USER" --password-stdin "${IMAGE%%/*}" <<<"$REGISTRY_PASSWORD"
          docker tag shieldserve "$IMAGE:${GITHUB_REF_NAME#v}-$DEVICE"
          docker push "$IMAGE:${GITHUB_REF_NAME#v}-$DEVICE"

  draft:
    needs: [wheel, image]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          pattern: files-*
          merge-multiple: true
      - run: sha256sum -- *.whl *.tar.gz >SHA256SUMS
      - name: Attach the files to a draft release
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: gh release create "$GITHUB_REF_NAME" --draft --verify-tag --notes "See CHANGELOG.md." ./*

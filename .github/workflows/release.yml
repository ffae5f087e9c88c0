# A tag such as v0.1.1 makes a draft release with the binaries, the packages and the chart, and pushes the image.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  linux:
    strategy:
      matrix:
        include:
          - { runner: ubuntu-24.04, architecture: amd64 }
          - { runner: ubuntu-24.04-arm, architecture: arm64 }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    env:
      ARCHITECTURE: ${{ matrix.architecture }}
    steps:
      - uses: actions/checkout@v4
      - name: Build on Debian 12, so that it runs there and on anything later
        run: |
          docker run --rm --volume "$PWD:/source" --workdir /source rust:1.95-bookworm deploy/debian/build
          test "$(target/release/ringcdn --version)" = "ringcdn ${GITHUB_REF_NAME#v}"
          grep -x "version: ${GITHUB_REF_NAME#v}" deploy/helm/ringcdn/Chart.yaml
          mkdir out
          cp target/debian/*.deb out
          tar -czf "out/ringcdn-$GITHUB_REF_NAME-linux-$ARCHITECTURE.tar.gz" LICENSE-* -C target/debian/root/usr/bin ringcdn
      - name: Build the image, and try it
        run: |
          docker build --file Containerfile --tag "ringcdn:$ARCHITECTURE" .
          docker run --detach --publish 127.0.0.1:7080:7080 "ringcdn:$ARCHITECTURE"
          curl --fail --retry 30 --retry-all-errors --retry-delay 1 http://127.0.0.1:7080/hello
          docker save --output "out/image-$ARCHITECTURE.tar" "ringcdn:$ARCHITECTURE"
      - uses: actions/upload-artifact@v4
        with: { name: "linux-${{ matrix.architecture }}", path: out }

  macos:
    runs-on: macos-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: |
          rustup toolchain install 1.95 --profile minimal
          cargo +1.95 build --release --locked
          mkdir out
          tar -czf "out/ringcdn-$GITHUB_REF_NAME-macos-arm64.tar.gz" LICENSE-* -C target/release ringcdn
      - uses: actions/upload-artifact@v4
        with: { name: macos, path: out }

  publish:
    needs: [linux, macos]
    runs-on: ubuntu-latest
    timeout-minutes: 20
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with: { path: out, merge-multiple: true }
      - name: Push the image, and make it the chart's default
        run: |
          repository=ghcr.io/${GITHUB_REPOSITORY,,}
          image=$repository:${GITHUB_REF_NAME#v}
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<< "$GH_TOKEN"
          for architecture in amd64 arm64; do
              docker load --input "out/image-$architecture.tar"
              docker tag "ringcdn:$architecture" "$image-$architecture"
              docker push "$image-$architecture"
          done
          docker buildx imagetools create --tag "$image" "$image-amd64" "$image-arm64"
          rm out/image-*.tar
          sed -i "s|^  repository: .*|  repository: $repository|" deploy/helm/ringcdn/values.yaml
      - run: helm package deploy/helm/ringcdn --destination out
      - run: |
          cd out
          sha256sum ringcdn* > SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --draft --verify-tag --generate-notes ./*

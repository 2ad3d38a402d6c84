version: 1
audit: {stdout: true}
providers:
  github:
    domains: [api.github.com]
    env: [GITHUB_TOKEN]
    credential: {type: static, value: {env: GITHUB_TOKEN}}
    routes:
      - match: GET /repos/{owner}/**
        bind: [{key: owner, param: owner, in: path}]

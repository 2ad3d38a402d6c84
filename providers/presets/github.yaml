title: GitHub
docs: https://docs.github.com/en/rest/authentication/authenticating-to-the-rest-api
provider:
  domains: [api.github.com, github.com, uploads.github.com]
  env: [GITHUB_TOKEN, GH_TOKEN]
  placeholder: "ghp_{alnum:36}"
  git_username: x-access-token
with:
  github_app:
    credential:
      api_url: https://api.github.com
  oauth:
    credential:
      authorize_url: https://github.com/login/oauth/authorize
      token_url: https://github.com/login/oauth/access_token
      client_auth: body
      params: {audience: ""}
      implied_scopes:
        repo: ["repo:status", repo_deployment, public_repo, "repo:invite", security_events]
        user: ["read:user", "user:email", "user:follow"]
        project: ["read:project"]
        "admin:org": ["write:org", "read:org"]
        "write:org": ["read:org"]
        "admin:repo_hook": ["write:repo_hook", "read:repo_hook"]
        "write:packages": ["read:packages"]

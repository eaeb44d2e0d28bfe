# kubectl patch configmap argocd-cm -n argocd --patch-file deploy/argocd/health.yaml
data:
  resource.customizations.health.lockstep.dev_StoreVersion: &health |
    local status = obj.status or {}
    if status.observedGeneration ~= obj.metadata.generation then
      return {status = "Progressing", message = "the operator has not seen this generation yet"}
    end
    local states = {Ready = "Healthy", Reconciling = "Progressing", Stalled = "Degraded"}
    for _, condition in ipairs(status.conditions or {}) do
      if condition.status == "True" and states[condition.type] then
        return {status = states[condition.type], message = condition.message}
      end
    end
    return {status = "Progressing", message = "no condition is true"}
  resource.customizations.health.lockstep.dev_StoreCluster: *health
  resource.customizations.health.lockstep.dev_Store: *health
  resource.customizations.health.lockstep.dev_StoreFeed: *health

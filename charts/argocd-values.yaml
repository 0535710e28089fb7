# Health checks, as values for Argo CD's own chart. What is under `cm` can also be merged into the ConfigMap argocd-cm.
configs:
  cm:
    resource.customizations.health.datacache.dev_DataCache: |
      if obj.status == nil or obj.status.observedGeneration ~= obj.metadata.generation then
        return {status = "Progressing", message = "waiting for the operator"}
      end
      local by_type = {}
      for _, condition in ipairs(obj.status.conditions or {}) do
        by_type[condition.type] = condition
      end
      for _, rule in ipairs({
        {"Stalled", "True", "Degraded"},
        {"Reconciling", "True", "Progressing"},
        {"Ready", "False", "Degraded"},
        {"Degraded", "True", "Degraded"},
        {"Ready", "True", "Healthy"},
      }) do
        local condition = by_type[rule[1]]
        if condition ~= nil and condition.status == rule[2] then
          return {status = rule[3], message = condition.message}
        end
      end
      return {status = "Progressing", message = "waiting for the operator"}
    resource.customizations.health.datacache.dev_WarmUpJob: |
      if obj.status == nil or obj.status.observedGeneration ~= obj.metadata.generation then
        return {status = "Progressing", message = "waiting for the operator"}
      end
      local health = ({Succeeded = "Healthy", Failed = "Degraded", Cancelled = "Suspended"})[obj.status.phase]
      -- A job that follows or repeats never ends, and must not hold up a sync.
      if health == nil and (obj.spec.follow or obj.spec.schedule ~= nil) then
        health = "Healthy"
      end
      return {status = health or "Progressing", message = obj.status.message}

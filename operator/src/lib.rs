//! The Kubernetes resources and their controllers.
